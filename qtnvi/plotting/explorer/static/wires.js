// A wire's basis functions, and the distribution that a density matrix on them gives its variable.

/** A table with fewer cells has them split, so that a curve through its nodes looks smooth. */
const FEWEST_CELLS = 32;

/** Functions that are polynomials on cells, as in qtnvi/basis/piecewise.py, with a quadrature rule for them. */
class BasisTable {
  /** @param {NetworkData["tables"][0]} table @param {NetworkData["rule"]} rule */
  constructor({ size, breaks, powers }, rule) {
    this.size = size;
    this.breaks = breaks;
    this.powers = unpacked(powers);
    this.order = rule.nodes.length;
    const parts = Math.ceil(FEWEST_CELLS / (breaks.length - 1));
    const cells = breaks.slice(1).flatMap((high, cell) => {
      const half = (high - breaks[cell]) / parts / 2;
      return Array.from(middles([breaks[cell], high], parts), (middle) => ({ middle, half }));
    });
    this.nodes = Float64Array.from(cells.flatMap(({ middle, half }) => rule.nodes.map((t) => middle + half * t)));
    this.weights = Float64Array.from(cells.flatMap(({ half }) => rule.weights.map((weight) => half * weight)));
    this.atNodes = Array.from(this.nodes, (z) => this.at(z));
  }

  /** phi(z), by Horner's rule. It is zero outside the cells.
   * @param {number} z */
  at(z) {
    const { size, breaks, powers, order } = this;
    const values = new Float64Array(size);
    if (!(breaks[0] <= z && z <= breaks[breaks.length - 1])) return values;
    const cell = cellOf(breaks, z);
    const t = (2 * (z - breaks[cell])) / (breaks[cell + 1] - breaks[cell]) - 1;
    for (let degree = order - 1; degree >= 0; degree--) {
      const start = (cell * order + degree) * size;
      for (let k = 0; k < size; k++) values[k] = values[k] * t + powers[start + k];
    }
    return values;
  }
}

class Wire {
  /** @param {BasisTable} table @param {Packed | null} combinations @param {Maps} maps @param {number} d
   * @param {Interval | Circle} domain */
  constructor(table, combinations, maps, d, domain) {
    this.domain = domain;
    this.table = table;
    this.combinations = combinations === null ? null : unpacked(combinations);
    this.size = this.combinations ? this.combinations.length / table.size : table.size;
    this.maps = maps;
    this.d = d;
    this.x = table.nodes.map((z) => maps.toUser(d, z));
    this.slopes = table.nodes.map((z) => maps.slope(d, z));
    this.atNodes = new Float64Array(table.nodes.length * this.size);
    table.atNodes.forEach((values, n) => this.atNodes.set(this.combined(values), n * this.size));
  }

  /** @param {Float64Array} values */
  combined(values) {
    const { combinations, size } = this;
    if (!combinations) return values;
    const sums = new Float64Array(size);
    for (let j = 0; j < values.length; j++) {
      for (let k = 0; k < size; k++) sums[k] += values[j] * combinations[j * size + k];
    }
    return sums;
  }

  /** phi(z(x)) sqrt(dz/dx), which closes the wire at x. It is zero outside the bounds.
   * @param {number} x */
  at(x) {
    const z = this.maps.toWire(this.d, x);
    const scale = isFinite(z) ? this.maps.slope(this.d, z) ** -0.5 : 0;
    return this.combined(this.table.at(z)).map((value) => value * scale);
  }

  /** The distribution phi^T rho phi, by the same quadrature as the library's moments.
   * @param {Numbers} rho @returns {Distribution} */
  distribution(rho) {
    const { x, slopes } = this;
    const { weights } = this.table;
    const y = quadraticForms(rho, this.atNodes);
    const whole = dot(y, weights);
    const masses = new Float64Array(y.length);
    for (let n = 0; n < y.length; n++) {
      masses[n] = (y[n] * weights[n]) / whole;
      y[n] /= whole * slopes[n];
    }
    const { domain } = this;
    return {
      ...(domain instanceof Circle
        ? domain.summary(x, masses)
        : { ...momentsOf(x, masses), ...quantilesOf(x, masses) }),
      curve([low, high]) {
        const [start, stop] = [cellOf(x, low), cellOf(x, high) + 2];
        return { x: x.subarray(start, stop), y: y.subarray(start, stop) };
      },
    };
  }
}

/** Its functions are the indicators of its values, or combinations of them. */
class DiscreteWire {
  /** @param {Packed | null} combinations @param {Values} domain */
  constructor(combinations, domain) {
    const count = domain.values.length;
    this.domain = domain;
    /** A row for each value. */
    this.rows = combinations === null ? null : unpacked(combinations);
    this.size = this.rows ? this.rows.length / count : count;
  }

  /** @param {number} x One of the values. */
  at(x) {
    const [{ rows, size }, level] = [this, this.domain.level(x)];
    return rows?.subarray(level * size, (level + 1) * size) ?? new Float64Array(size).fill(1, level, level + 1);
  }

  /** @param {Numbers} rho */
  distribution(rho) {
    const { rows, size, domain } = this;
    const diagonal = () => domain.values.map((_, level) => Math.max(rho[level * (size + 1)], 0));
    return domain.distribution(rows ? quadraticForms(rho, rows) : diagonal());
  }
}
