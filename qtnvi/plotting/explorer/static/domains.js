// What a variable ranges over: an interval, a circle, or some values. The conventions are qtnvi/queries/kinds.py's.

/** A discrete variable with no more values than this shows them all, however improbable. */
const FEW_VALUES = 12;

/** @param {Data} data @returns {Domain[]} */
function domainsOf({ kinds, variables }) {
  const shared = kinds.map((kind) => ("values" in kind ? new Values(kind.values) : new Circle(kind.circle)));
  return variables.map(({ kind, bounds }) => (kind === null ? new Interval(bounds) : shared[kind]));
}

class Interval {
  /** @param {Variable["bounds"]} bounds */
  constructor([lower, upper]) {
    this.lower = lower ?? -Infinity;
    this.upper = upper ?? Infinity;
  }

  /** All but so much of each tail, though not so far along a heavy one that the bulk is lost. It takes in a near bound.
   * @param {Distribution} distribution @param {number} tail @returns {Span} */
  bulk(distribution, tail) {
    const [least, low, high, most] = [tail, 0.05, 0.95, 1 - tail].map((p) => distribution.quantile(p));
    const { lower, upper } = this;
    const width = high - low || most - least || distribution.sd; // most draws may be one number
    const [start, stop] = [Math.max(least, low - width) - width / 10, Math.min(most, high + width) + width / 10];
    return [start - lower < width / 4 ? lower : start, upper - stop < width / 4 ? upper : stop];
  }

  /** Strictly within the bounds.
   * @param {number} x @param {number} step */
  rounded(x, step) {
    return snapped(clamped(x, this.lower + step, this.upper - step), step);
  }

  /** The pin for a number that was typed, or else what is wrong with it.
   * @param {number} x @returns {number | string} */
  typed(x) {
    return x;
  }

  /** @param {number} x */
  wrap(x) {
    return x;
  }

  /** @param {number} to @param {number} from */
  difference(to, from) {
    return to - from;
  }

  /** Near a bound, it is the distance from the bound that matters.
   * @param {number} x @param {number} scale */
  text(x, scale) {
    return toScale(x, Math.min(scale, x - this.lower, this.upper - x));
  }

  /** @param {Span} span @param {number} room */
  ticks(span, room) {
    return ticksOf(span, room);
  }
}

class Circle {
  /** @param {Span} ends Which are the same place. */
  constructor([low, high]) {
    this.low = low;
    this.high = high;
    this.period = high - low;
  }

  /** @returns {Span} */
  bulk() {
    return [this.low, this.high];
  }

  /** It stays at the end that it is near, so that a dragged pin does not jump across the plot.
   * @param {number} x @param {number} step */
  rounded(x, step) {
    const [first, last] = [Math.ceil(this.low / step), Math.ceil(this.high / step) - 1];
    return this.wrap(snapped(clamped(x, first * step, last * step), step));
  }

  /** @param {number} x */
  typed(x) {
    return this.wrap(x);
  }

  /** @param {number} x */
  wrap(x) {
    return clamped(x - this.period * Math.floor((x - this.low) / this.period), this.low, this.high);
  }

  /** @param {number} to @param {number} from */
  difference(to, from) {
    return shortWay(to - from, this.period);
  }

  /** @param {number} x @param {number} scale */
  text(x, scale) {
    return toScale(x, scale);
  }

  /** The ends and the middle, in multiples of pi if they are such.
   * @param {Span} span @param {number} room */
  ticks(span, room) {
    const values = [this.low, this.low + this.period / 2, this.high];
    const names = ["−2π", "−π", "0", "π", "2π"];
    const texts = values.map((value) => names[Number((value / Math.PI).toFixed(6)) + 2]);
    return texts.every(Boolean) ? values.map((value, i) => ({ text: texts[i], value })) : ticksOf(span, room);
  }

  /** The circular mean, the circular sd sqrt(-2 log R), and quantiles that count from the place opposite the mean.
   * @param {Float64Array} x Ascending. @param {Float64Array} masses */
  summary(x, masses) {
    const [{ period }, rate] = [this, (2 * Math.PI) / this.period];
    const mean = this.wrap(meanAngle(x, period, masses));
    const shortfall = dot(
      masses,
      x.map((value) => 2 * Math.sin((rate * (value - mean)) / 2) ** 2),
    ); // 1 - R
    const offsets = x.map((value) => shortWay(value - mean, period));
    const first = Math.max(
      offsets.findIndex((offset, n) => n > 0 && offset < offsets[n - 1] - period / 1e9),
      0,
    );
    const [around, shares] = [offsets, masses].map((values) => values.map((_, n) => values[(first + n) % x.length]));
    const { quantile } = quantilesOf(around, shares);
    return {
      mean,
      sd: Math.sqrt(-2 * Math.log1p(-Math.min(shortfall, 1 - 1e-15))) / rate,
      quantile: (/** @type {number} */ probability) => this.wrap(mean + quantile(probability)),
    };
  }
}

class Values {
  /** @param {number[]} values Ascending. */
  constructor(values) {
    this.values = Float64Array.from(values);
    /** The least between two values. */
    this.gap =
      values.length > 1 ? values.reduce((least, x, n) => Math.min(least, n ? x - values[n - 1] : least), Infinity) : 1;
  }

  /** The place of the nearest value.
   * @param {number} x */
  level(x) {
    const [{ values }, below] = [this, cellOf(this.values, x)];
    return values[below + 1] - x < x - values[below] ? below + 1 : below;
  }

  /** The values in a span, and the level of the first.
   * @param {Span} span */
  within([low, high]) {
    const first = Math.max(
      this.values.findIndex((value) => value >= low),
      0,
    );
    return { first, x: this.values.filter((value) => low <= value && value <= high) };
  }

  /** With one value more on either side.
   * @param {Distribution} distribution @param {number} tail @returns {Span} */
  bulk(distribution, tail) {
    const { values, gap } = this;
    const spare = values.length <= FEW_VALUES ? FEW_VALUES : 1;
    const [first, last] = [tail, 1 - tail].map((p) => this.level(distribution.quantile(p)));
    const [low, high] = [values[Math.max(first - spare, 0)], values[Math.min(last + spare, values.length - 1)]];
    const margin = Math.max(gap / 2, (high - low) / 50);
    return [low - margin, high + margin];
  }

  /** @param {number} x */
  rounded(x) {
    return this.values[this.level(x)];
  }

  /** @param {number} x */
  typed(x) {
    const nearest = this.rounded(x);
    if (brief(nearest, 15) === brief(x, 15)) return nearest;
    return `${brief(x, 15)} is not one of its values. The nearest is ${brief(nearest, 15)}.`;
  }

  /** @param {number} to @param {number} from */
  difference(to, from) {
    return to - from;
  }

  /** @param {number} x */
  text(x) {
    return brief(x, 15);
  }

  /** Every value if they fit, or else round numbers, which are whole if the values are.
   * @param {Span} span @param {number} room */
  ticks(span, room) {
    const { x } = this.within(span);
    if ((span[1] - span[0]) / this.gap <= 2 * room) {
      const ticks = Array.from(x, (value) => ({ text: brief(value, Number.isInteger(value) ? 15 : 3), value }));
      const letters = Math.max(...ticks.map(({ text }) => text.length));
      if ((span[1] - span[0]) / this.gap <= (room * 5) / (letters + 2)) return ticks;
    }
    return ticksOf(span, room, x.every(Number.isInteger) ? 1 : 0);
  }

  /** A quantile is one of the values.
   * @param {Float64Array} weights Proportional to their probabilities. @returns {Distribution} */
  distribution(weights) {
    const [{ values }, whole] = [this, total(weights)];
    const masses = weights.map((weight) => weight / whole);
    const mean = dot(masses, values);
    return {
      mean,
      sd: Math.sqrt(
        dot(
          masses,
          values.map((value) => (value - mean) ** 2),
        ),
      ),
      quantile(probability) {
        let [n, below] = [0, masses[0]];
        while (below < probability - 1e-12 && n + 1 < values.length) below += masses[++n];
        return values[n];
      },
      curve: (span) => {
        const { first, x } = this.within(span);
        return { x, y: masses.subarray(first, first + x.length) };
      },
    };
  }
}

/** The same turn, within half a period of zero.
 * @param {number} turn @param {number} period */
function shortWay(turn, period) {
  return turn - period * Math.round(turn / period);
}

/** @param {Float64Array} angles @param {number} period @param {Float64Array | null} masses Equal if there are none. */
function meanAngle(angles, period, masses = null) {
  const rate = (2 * Math.PI) / period;
  let [sines, cosines] = [0, 0];
  for (let n = 0; n < angles.length; n++) {
    const mass = masses ? masses[n] : 1;
    sines += mass * Math.sin(rate * angles[n]);
    cosines += mass * Math.cos(rate * angles[n]);
  }
  return Math.atan2(sines, cosines) / rate;
}

/** A copy of some angles, each within half a period of their mean.
 * @param {Float64Array} angles @param {number} period */
function unrolled(angles, period) {
  const mean = meanAngle(angles, period);
  return angles.map((angle) => mean + shortWay(angle - mean, period));
}
