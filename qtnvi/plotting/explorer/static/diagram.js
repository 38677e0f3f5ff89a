// Painting a stretch of the network. The geometry is qtnvi/plotting's, in which one unit is the gap between two wires.

/** Pixels in a unit of height, and around the drawing. */
const [ROW_UNIT, ROW_MARGIN] = [44, 10];
/** In pixels: a bond with no entropy, and what the most entangled one adds. */
const [THINNEST, THICKENING] = [1, 6];

class Diagram {
  /** @param {Explorer} explorer */
  constructor(explorer) {
    this.explorer = explorer;
    const { bonds, diagram } = explorer.data;
    const edges = [
      ...diagram.legs.flatMap(({ x }) => [x - 0.5, x + 0.5]),
      ...diagram.boxes.flatMap(({ low, high }) => [low[0] - 0.1, high[0] + 0.1]),
    ].sort((a, b) => a - b);
    /** @type {Span} */
    this.ends = [edges[0], edges[edges.length - 1]];
    this.bondBetween = new Map(bonds.map(({ ends }, number) => [String(ends), number]));
    // No bond is drawn at full thickness for less than one bit.
    this.mostEntropy = bonds.reduce((most, { entropy }) => Math.max(most, entropy ?? 0), Math.LN2);
    /** All that is painted, with the gate in whose causal cone it lies.
     * @type {{node: SVGElement, gate?: number, part?: Part, variables?: number[]}[]} */
    this.painted = [];
  }

  /** @param {Span} stretch @param {Leg[]} legs Those within it. @param {number} unit Pixels between two wires. */
  paint([start, stop], legs, unit) {
    const { diagram } = this.explorer.data;
    const overlaps = (/** @type {Point[]} */ points) =>
      points.some(([x]) => x > start) && points.some(([x]) => x < stop);
    const boxes = diagram.boxes.filter(({ low, high }) => overlaps([low, high]));
    const lines = diagram.lines.filter(({ points }) => overlaps(points));
    const corners = [...boxes.map(({ low }) => low), ...lines.flatMap(({ points }) => points)];
    const top = corners.reduce((least, [, y]) => Math.min(least, y), 0);
    const place = (/** @type {Point} */ [x, y]) =>
      /** @type {Point} */ ([(x - start) * unit, (y - top) * ROW_UNIT + ROW_MARGIN]);
    const width = (stop - start) * unit;
    const labels = diagram.labels
      .filter(({ at }) => overlaps([at]))
      .map(({ at, text }) => shape("text", { class: "label", x: place(at)[0], y: place(at)[1] - 3.5 }, text));
    const middlesOf = (/** @type {Box} */ { low, high }) =>
      [low, high].map(([x]) => /** @type {Point} */ ([x, (low[1] + high[1]) / 2]));
    const arrows = [...lines.map(({ points }) => points), ...boxes.map(middlesOf)]
      .flatMap((points) => crossings(points, [start, stop]))
      .map(place)
      .map(([x, y]) => shape("path", { class: "onwards", d: `M${x ? x + 3 : -9} ${y - 4.5}l7 4.5l-7 4.5z` }));
    const [plates, others] = [true, false].map((wanted) => lines.filter(({ kind }) => (kind === "plate") === wanted));
    const size = { width, height: ROW_MARGIN - top * ROW_UNIT };
    const clipped = shape(
      "svg",
      size,
      ...[...plates, ...others].map((line) => this.line(line, legs, place)),
      ...boxes.map((box) => this.box(box, place, width)),
    );
    return shape("svg", { class: "diagram", ...size }, clipped, ...labels, ...arrows);
  }

  /** @param {Line} line @param {Leg[]} legs @param {(point: Point) => Point} place */
  line({ points, kind, ends }, legs, place) {
    const { explorer } = this;
    const d = pathThrough(points.map(place));
    const stroke = shape("path", { class: "stroke", d });
    const node = shape("g", { class: `line ${classOf(kind)}` }, stroke);
    const number = this.bondBetween.get(String(ends));
    const leg = kind === "system wire" ? legs.find(({ x }) => x === points[0][0]) : undefined;
    if (ends && number !== undefined) {
      const bond = explorer.data.bonds[number];
      stroke.style.strokeWidth = `${THINNEST + (THICKENING * (bond.entropy ?? 0)) / this.mostEntropy}px`;
      const entropy = bond.entropy === null ? "" : `: entropy ${brief(bond.entropy)}`;
      filled(node, { "data-bond": number }, [shape("title", {}, `bond ${bond.indices.join(" ")}${entropy}`)]);
      node.addEventListener("click", () => explorer.inspect("bond", number));
      this.painted.push({ node, gate: ends[1], part: { kind: "bond", number } });
    } else if (leg) {
      if (leg.variables.length === 1) node.addEventListener("click", () => explorer.toggle(leg.variables[0]));
      this.painted.push({ node, variables: leg.variables });
    } else return node;
    return filled(node, {}, [shape("path", { class: "target", d })]);
  }

  /** A box that is cut has its caption in the middle of what shows.
   * @param {Box} box @param {(point: Point) => Point} place @param {number} rowWidth */
  box({ low, high, kind, gate }, place, rowWidth) {
    const [[left, top], [right, bottom]] = [place(low), place(high)];
    const [x, y] = [(Math.max(left, 0) + Math.min(right, rowWidth)) / 2, (top + bottom) / 2];
    const isDot = high[0] - low[0] < 0.2;
    const frame = { x: left, y: top, width: right - left, height: bottom - top, rx: 6 };
    const parts = isDot
      ? [shape("circle", { cx: x, cy: y, r: 4.5 })]
      : [shape("rect", frame), shape("text", { x, y }, this.explorer.data.gates[gate].caption)];
    const node = shape("g", { class: `box ${classOf(kind)}`, "data-gate": gate }, ...parts);
    node.addEventListener("click", () => this.explorer.inspect("gate", gate));
    this.painted.push({ node, gate, part: { kind: "gate", number: gate } });
    return node;
  }

  /** Light up the causal cone of what is picked, and mark what is inspected. */
  light() {
    const { data, part: chosen } = this.explorer;
    const picks = data.wires.length ? this.explorer.picks : [];
    const cone = this.explorer.cone(picks);
    for (const { node, gate, part, variables } of this.painted) {
      const isLit = gate === undefined ? picks.some((d) => variables?.includes(d)) : cone.has(gate);
      node.classList.toggle("lit", isLit);
      const mayMatter = gate === undefined && !this.explorer.data.separable; // a wire that a map mixes in
      node.classList.toggle("dim", picks.length > 0 && !isLit && !mayMatter);
      node.classList.toggle("chosen", !!part && part.kind === chosen?.kind && part.number === chosen.number);
    }
  }
}

/** Where a path of level and upright pieces leaves a row, or enters it.
 * @param {Point[]} points @param {Span} cuts */
function crossings(points, cuts) {
  return points
    .slice(1)
    .flatMap(([x, y], i) =>
      cuts.filter((cut) => (points[i][0] - cut) * (x - cut) < 0).map((cut) => /** @type {Point} */ ([cut, y])),
    );
}
