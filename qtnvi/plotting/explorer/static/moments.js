// Summaries of weighted points.
// Means and sds are as in qtnvi/density/tails.py: each tail is summed outwards, and stops where its terms rise again.

const [NEAR_TAIL, FAR_TAIL, FEWEST_FAR_DRAWS, DOUBTFUL_SHARE] = [1e-2, 1e-4, 8, 0.1];

/** One tail, from its outermost value inwards to the median. */
class Tail {
  /** @param {number[]} distances From the median. @param {number[]} masses */
  constructor(distances, masses) {
    let [level, inner] = [0, 0];
    this.levels = masses.map((mass) => (level += mass));
    this.terms = distances.map((distance, n) => this.levels[n] * distance ** 2);
    /** Its part of the mean square, if it is cut at each value. */
    this.sums = [...this.terms];
    for (let n = masses.length - 1; n >= 0; n--) {
      this.sums[n] += inner;
      inner += masses[n] * distances[n] ** 2;
    }
  }

  /** @param {number} level */
  firstWithin(level) {
    const place = this.levels.findIndex((beyond) => beyond >= level);
    return place < 0 ? this.levels.length - 1 : place;
  }

  /** @param {number} cut @param {number} far */
  withRemainder(cut, far) {
    return this.sums[cut] + this.terms[cut] * Math.min(far / this.levels[cut], 1);
  }

  /** The place of the smallest term between a level and the first rise beyond it, or 0 if none rises.
   * @param {number} level @param {number} core The mean square without either tail. */
  cut(level, core) {
    const start = this.sums[this.firstWithin(NEAR_TAIL)];
    let [smallest, place] = [Infinity, 0];
    for (let n = this.firstWithin(level); n >= 0; n--) {
      const ratio = this.terms[n] / (core + this.sums[n] - start);
      const share = isNaN(ratio) ? 1 : ratio;
      if (share > 2 * smallest + 0.01) return place;
      if (share <= smallest) [smallest, place] = [share, n];
    }
    return 0;
  }
}

/** @param {Numbers} x Ascending. @param {Numbers} masses @param {number} far The probability of each far tail. */
function momentsOf(x, masses, far = FAR_TAIL) {
  let middle = 0;
  for (let below = masses[0]; below < 0.5 && middle < x.length - 1;) below += masses[++middle];
  const [distances, all] = [Array.from(x, (value) => Math.abs(value - x[middle])), Array.from(masses)];
  const tails = [
    new Tail(distances.slice(0, middle + 1), all.slice(0, middle + 1)),
    new Tail(distances.slice(middle).reverse(), all.slice(middle).reverse()),
  ];
  const within = (/** @type {number} */ level) => total(tails.map((tail) => tail.sums[tail.firstWithin(level)]));
  let cuts = tails.map((tail) => tail.cut(far, within(NEAR_TAIL)));
  const whole = total(tails.map((tail, side) => tail.withRemainder(cuts[side], far)));
  if (1 - Math.sqrt(within(far) / whole) > DOUBTFUL_SHARE)
    cuts = tails.map((tail, side) => Math.max(cuts[side], tail.cut(NEAR_TAIL, within(NEAR_TAIL))));
  const counted = Float64Array.from(x, (value) => clamped(value, x[cuts[0]], x[x.length - 1 - cuts[1]]));
  const mean = dot(masses, counted);
  const squares = counted.map((value) => (value - mean) ** 2);
  return { mean, sd: Math.sqrt(dot(masses, squares)) };
}

/** Half of each point's mass lies on either side of it.
 * @param {Numbers} x Ascending. @param {Numbers} masses */
function quantilesOf(x, masses) {
  let sum = 0;
  const below = masses.map((mass) => (sum += mass) - mass / 2);
  const quantile = (/** @type {number} */ probability) => {
    const n = cellOf(below, probability);
    return x[n] + (x[n + 1] - x[n]) * (clamped((probability - below[n]) / (below[n + 1] - below[n]), 0, 1) || 0);
  };
  return { quantile };
}
