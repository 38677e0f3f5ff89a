// The JSON that the Python modules beside this folder write, and the interfaces between the scripts.
// The scripts are joined into one, so they share a scope and import nothing.

type Point = [number, number];
type Span = [number, number];
type Facts = [string, string][];
/** An array's bytes, in base64. */
type Packed = string;
type Numbers = Float32Array | Float64Array;
/** From variables to their values. */
type Pins = Map<number, number>;

interface Data {
  variables: Variable[];
  kinds: ({ values: number[] } | { circle: Span })[];
  /** One for each variable, or none if those are a model's own parameters. */
  wires: WireData[];
  /** What a conditional is given, and a note on parameters that are left out. Either may be empty. */
  given: string;
  omitted: string;
  gates: Gate[];
  bonds: Bond[];
  separable: boolean;
  diagram: { boxes: Box[]; lines: Line[]; labels: { at: Point; text: string }[]; legs: Leg[] };
  source: NetworkData | DrawsData;
  fit: { reliable: boolean; problems: string[]; facts: Facts; stages: Stage[] };
}

interface Variable {
  name: string;
  bounds: [number | null, number | null];
  /** Its place in `kinds`, or null on a line. */
  kind: number | null;
}

interface WireData {
  wire: number;
  /** The tensor that outputs its wire, and the last gate on it, which may be a map. */
  source: number;
  last: number;
  cost: { products: number; largest: number } | null;
}

/** The caption goes in its box, and a fixed input has none. */
interface Gate { caption: string; name: string; isMap: boolean; facts: Facts; feeds: number[] }
interface Bond { ends: Span; indices: string[]; shape: number[]; weights: number[] | null; entropy: number | null }
interface Box { low: Point; high: Point; kind: string; gate: number }
interface Line { points: Point[]; kind: string; ends: Span | null }
/** An ancilla has no variables, and a plate has many. */
interface Leg { x: number; name: string; isTraced: boolean; variables: number[] }

interface Stage {
  name: string;
  note: string;
  seconds: number;
  kl: number | null;
  fisher: number | null;
  losses: (number | null)[];
}

interface MapData { kind: "affine" | "bounds" | "stretch" | "taper"; fields: Packed[] }

interface NetworkData {
  kind: "network";
  maps: MapData[];
  /** Gauss-Legendre, on -1 to 1. */
  rule: { nodes: number[]; weights: number[] };
  tables: { size: number; breaks: number[]; powers: Packed }[];
  /** A discrete wire has no table. */
  wires: { table: number | null; combinations: Packed | null }[];
  /** The root is first, and each site comes before its children. */
  sites: { variable: number | null; shape: number[]; children: number[]; re: Packed; im: Packed | null }[];
}

interface DrawsData {
  kind: "draws";
  reason: string;
  maps: MapData[];
  count: number;
  steps: number[];
  columns: Packed[];
}

/** A real array has no `im`. */
interface Complex { re: Numbers; im: Numbers | null }

/** One step of a way through the tree: a site, and the axes by which the way enters and leaves it. */
interface Passage { site: number; entry: number; exit: number }

/** A density, or the probabilities of a discrete variable's values. */
interface Curve { x: Numbers; y: Numbers }

/** One side of a joint plot, and the ascending points at which it is computed. */
interface Side { variable: number; span: Span; points: Float64Array }

type Domain = Interval | Circle | Values;

interface Distribution {
  mean: number;
  sd: number;
  quantile(probability: number): number;
  /** The density at ascending points that cover a span. */
  curve(span: Span): Curve;
}

/** What is known given some pins. A variable's own pin is left out of its marginal and its joint densities. */
interface Answers {
  marginal(variable: number): Distribution;
  /** Proportional to the density at the points, with a row for each point of the second side. */
  joint(sides: Side[]): Float64Array;
  /** Where the answers come from. */
  note: string;
  isRough: boolean;
  /** The standard error of a mean, in sds. */
  noise: number;
}

interface Source {
  /** Null if there is no density at the pins. */
  given(pins: Pins): Answers | null;
  /** Why it gives null. */
  lack: string;
}

/** A piece of the page, and how to bring it up to date with the pins. */
interface View { node: HTMLElement; update(): void }

type Part = { kind: "gate" | "bond"; number: number };
type Topic = "pins" | "choice";
