// Approximate answers from draws. A conditional takes those that match the discrete pins and lie nearest the others,
// and moves them on to the pins (regression.js). Distances are in sds, with any bounds opened, and go round a circle.
//
// If the move is right, the draws no longer depend on where they came from. So a second regression, with the squared
// distance as one more predictor, measures the bias of their window. The window is halved until it shows none.

/** Fewer do not give a curve its shape, and fewer than the second give no answer at all. */
const [FEWEST_NEIGHBOURS, FEWEST_DRAWS] = [100, 10];
/** In sds. A window is narrowed to the first if it can be. Past the second a regression seldom holds. */
const [USUAL_WINDOW, WIDEST_WINDOW] = [0.25, 0.75];
/** In sds: a bias that matters, and the standard error from which an answer is rough, since a bias could hide in it. */
const [LEAST_BIAS, MOST_NOISE] = [0.05, 0.1];
/** Of a variable's sd with no pins. A bias is judged against no less, as the pins may fix a variable outright. */
const LEAST_SPREAD = 0.01;

/** @implements {Source} */
class Draws {
  lack = "the density is zero there, or too small for the page's draws";

  /** @param {DrawsData} data @param {Domain[]} domains */
  constructor(data, domains) {
    this.data = data;
    this.domains = domains;
    this.maps = new Maps(data.maps);
    /** A discrete variable's values, and any other's in sds. */
    this.column = remembered((/** @type {number} */ d) => {
      const [bytes, domain] = [bytesOf(data.columns[d]), domains[d]];
      if (domain instanceof Values) return Float64Array.from(new Uint16Array(bytes)).map((n) => domain.values[n]);
      return Float64Array.from(new Int16Array(bytes)).map((code) => Math.sinh(code * data.steps[d]));
    });
    /** With no pins. It sorts all the draws, so it is kept from one move of a pin to the next. */
    this.unpinned = remembered((/** @type {number} */ d) => empirical(this.toUser(d, this.column(d)), domains[d]));
    this.rows = Array.from({ length: data.count }, (_, n) => n);
  }

  /** @param {number} d @param {Float64Array} values */
  toUser(d, values) {
    const domain = this.domains[d];
    return domain instanceof Values ? values.slice() : values.map((u) => domain.wrap(this.maps.toUser(d, u)));
  }

  /** In sds, and 0 for a variable that is no angle.
   * @param {number} d */
  period(d) {
    const domain = this.domains[d];
    return domain instanceof Circle ? domain.period / this.maps.slope(d, 0) : 0;
  }

  /** The rows that match the discrete pins, and their offsets from each of the others.
   * @param {[number, number][]} pins */
  around(pins) {
    let { rows } = this;
    const isDiscrete = (/** @type {[number, number]} */ [d]) => this.domains[d] instanceof Values;
    for (const [d, x] of pins.filter(isDiscrete)) {
      const column = this.column(d);
      rows = rows.filter((n) => column[n] === x);
    }
    const squares = new Float64Array(rows.length);
    const offsets = pins
      .filter((pin) => !isDiscrete(pin))
      .map(([d, x]) => {
        const [values, u, period] = [taken(this.column(d), rows), this.maps.toWire(d, x), this.period(d)];
        for (let i = 0; i < values.length; i++) {
          values[i] = period ? shortWay(values[i] - u, period) : values[i] - u;
          squares[i] += values[i] * values[i];
        }
        return values;
      });
    return { rows, offsets, squares };
  }

  /** @param {Pins} pins @returns {Answers | null} */
  given(pins) {
    const around = this.around([...pins]);
    if (around.rows.length < Math.min(FEWEST_DRAWS, this.data.count) || isEmpty(around)) return null;
    const all = this.window(
      around,
      [...this.domains.keys()].filter((d) => !pins.has(d)),
    );
    const without = (/** @type {number[]} */ own) =>
      own.some((d) => pins.has(d)) ? this.window(this.around([...pins].filter(([d]) => !own.includes(d))), own) : all;
    const count = grouped(this.data.count);
    const doubt = pins.size ? all.doubt() : "";
    const place = all.radius ? `nearest the pins, up to ${brief(all.radius, 2)} sd away` : "that match the pins";
    const near = `the ${grouped(all.rows.length)} of ${count} draws ${place}`;
    const rough = `Rough: ${doubt}. This is from ${near}. Use q.condition for a better answer.`;
    const chance = `Chance moves a mean or an sd by about ${brief(all.noise, 1)} sd`;
    const unbiased = all.radius ? ", and their distance shows no bias" : "";
    const fair = `Approximate: from ${near}. ${chance}${unbiased}.`;
    return {
      marginal: remembered((d) =>
        pins.size === Number(pins.has(d))
          ? this.unpinned(d)
          : empirical(this.toUser(d, without([d]).moved(d)), this.domains[d]),
      ),
      joint: (sides) => {
        const pair = sides.map(({ variable }) => variable);
        const { moved } = without(pair);
        return binnedPair(
          pair.map((d) => this.toUser(d, moved(d))),
          sides,
          pair.map((d) => this.domains[d]),
        );
      },
      note: pins.size ? (doubt ? rough : fair) : `${this.data.reason}, so the page works from ${count} draws.`,
      isRough: Boolean(doubt),
      noise: all.noise,
    };
  }

  /** The widest window in which some variables show no bias, or else the narrowest.
   * It starts at n^(4 / (4 + pins)) draws, the rate that balances a smoother's bias and variance.
   * @param {ReturnType<Draws["around"]>} around @param {number[]} judged */
  window({ rows, offsets, squares }, judged) {
    if (!offsets.length) return new Neighbours(this, rows, [], squares, []);
    const fewest = Math.min(Math.max(FEWEST_NEIGHBOURS, 10 * offsets.length), rows.length);
    let close = 0;
    for (let i = 0; i < squares.length; i++) if (squares[i] < USUAL_WINDOW ** 2) close++;
    const balanced = Math.round(rows.length ** (4 / (4 + offsets.length)) / 3);
    let count = clamped(Math.min(balanced, close), 2 * fewest, rows.length);
    for (; ; count >>= 1) {
      const limit = selected(squares.slice(), Math.max(count, fewest) - 1);
      /** @type {number[]} */
      const kept = [];
      for (let i = 0; i < squares.length; i++) if (squares[i] <= limit) kept.push(i);
      [rows, offsets, squares] = [
        kept.map((i) => rows[i]),
        offsets.map((each) => taken(each, kept)),
        taken(squares, kept),
      ];
      const found = new Neighbours(this, rows, offsets, squares, judged);
      if (!found.bias || count <= fewest) return found;
    }
  }
}

/** Whether the pins lie in a hole, or beyond the edge. Where the density is even, the ball that reaches the nearest
 * draw has a hundredth of the volume of that which reaches a hundred. In a hole it has over half.
 * @param {ReturnType<Draws["around"]>} around */
function isEmpty({ offsets, squares }) {
  const isHole = (/** @type {Float64Array} */ distances, /** @type {number} */ power) => {
    const far = selected(distances, Math.min(FEWEST_NEIGHBOURS, distances.length) - 1);
    const near = selected(distances.subarray(0, FEWEST_NEIGHBOURS), 0);
    return !((near / far) ** power < 0.5 || near < 1e-7); // as near as the draws' rounding allows
  };
  if (!offsets.length) return false;
  if (!isFinite(total(squares)) || isHole(squares.slice(), offsets.length / 2)) return true;
  return (
    offsets.length > 1 &&
    offsets.some((each) =>
      isHole(
        each.map((offset) => offset * offset),
        1 / 2,
      ),
    )
  );
}

/** Some draws near the pins. */
class Neighbours {
  /** @param {Draws} draws @param {number[]} rows @param {Float64Array[]} offsets @param {Float64Array} squares
   * @param {number[]} judged The variables whose bias matters. */
  constructor(draws, rows, offsets, squares, judged) {
    this.draws = draws;
    this.rows = rows;
    this.radius = Math.sqrt(squares.reduce((most, square) => Math.max(most, square), 0));
    const linear = new Regression(offsets, rows.length);
    this.curved = new Regression([...offsets, squares], rows.length);
    this.noise = linear.noise;
    /** A discrete value cannot be moved, and an angle can only be turned. */
    this.moved = remembered((/** @type {number} */ d) => {
      const [values, period] = [taken(draws.column(d), rows), draws.period(d)];
      if (!offsets.length || draws.domains[d] instanceof Values) return values;
      return period ? linear.shift(unrolled(values, period)) : linear.rescale(linear.shift(values));
    });
    const errors = 1 + Math.sqrt(2 * Math.log(2 * judged.length)); // the largest of so many seldom passes this
    /** The largest that chance does not explain, in sds, or 0. */
    this.bias = judged.reduce((most, d) => Math.max(most, this.biasOf(d, errors)), 0);
  }

  /** Of a variable's location or of its spread.
   * @param {number} d @param {number} errors How many standard errors are more than chance. */
  biasOf(d, errors) {
    const period = this.draws.period(d);
    const values = period ? unrolled(this.moved(d), period) : this.moved(d);
    const sizes = absoluteDeviations(values);
    const least = this.draws.domains[d] instanceof Values ? 0 : LEAST_SPREAD;
    const sd = Math.max(Math.sqrt(dot(sizes, sizes) / sizes.length), least);
    const gaps = [values, sizes].map((response) => this.curved.gap(response));
    return Math.max(
      ...gaps.map(({ size, error }) => (size > Math.max(errors * error, LEAST_BIAS * sd) ? size / sd : 0)),
    );
  }

  /** Why the answer is rough, or nothing. */
  doubt() {
    if (this.bias) return `the nearer draws differ from the farther, by about ${brief(this.bias, 1)} sd`;
    return this.noise > MOST_NOISE || this.radius > WIDEST_WINDOW ? "few draws lie here" : "";
  }
}
