// Distributions and joint densities from draws, by kernels on bins.

/** Across a plot. A circle is always shown whole, so its mass may lie in a small part. */
const [CURVE_BINS, CIRCLE_BINS] = [80, 240];

/** It may reorder the values.
 * @param {Float64Array} values @param {Domain} domain @returns {Distribution} */
function empirical(values, domain) {
  if (domain instanceof Values) {
    const counts = new Float64Array(domain.values.length);
    for (const value of values) counts[domain.level(value)]++;
    return domain.distribution(counts);
  }
  values.sort();
  const masses = new Float64Array(values.length).fill(1 / values.length);
  const isCircle = domain instanceof Circle;
  const quantile = (/** @type {number} */ probability) => values[Math.round(probability * (values.length - 1))];
  const far = Math.max(FAR_TAIL, FEWEST_FAR_DRAWS / values.length);
  const spread = spreadOf(isCircle ? unrolled(values, domain.period).sort() : values);
  return {
    ...(isCircle ? domain.summary(values, masses) : { ...momentsOf(values, masses, far), quantile }),
    curve(span) {
      const count = isCircle ? CIRCLE_BINS : CURVE_BINS;
      const width = (span[1] - span[0]) / count;
      const below = (/** @type {number} */ edge) => cellOf(values, span[0] + edge * width);
      const y = new Float64Array(count).map((_, n) => (below(n + 1) - below(n)) / (values.length * width));
      smooth(y, 0, 1, count, (spread * values.length ** (-1 / 5)) / width, isCircle);
      return { x: middles(span, count), y };
    },
  };
}

/** For a kernel's width: a normal's sd, from the narrowest range that holds a quarter of the draws. The sd itself would
 * blur separate modes together. The narrowest of many ranges errs low, so a third is added.
 * @param {Float64Array} ascending */
function spreadOf(ascending) {
  const quarter = ascending.length >> 2;
  let narrowest = Infinity;
  for (let i = quarter; i < ascending.length; i++)
    narrowest = Math.min(narrowest, ascending[i] - ascending[i - quarter]);
  return (4 / 3) * (narrowest / 0.637);
}

/** A kernel density estimate on a grid, with Scott's rate. Nothing is smoothed from one discrete value to the next.
 * @param {Float64Array[]} pair @param {Side[]} sides @param {Domain[]} domains Of the two. */
function binnedPair(pair, sides, domains) {
  const [columns, rows] = sides.map(({ points }) => points.length);
  const [xs, ys] = sides.map(({ span: [low, high], points }, i) => {
    const domain = domains[i];
    if (!(domain instanceof Values)) return pair[i].map((value) => (points.length * (value - low)) / (high - low));
    const first = domain.level(points[0]);
    return pair[i].map((value) => domain.level(value) - first);
  });
  const counts = new Float64Array(columns * rows);
  xs.forEach((x, n) => {
    if (x >= 0 && x < columns && ys[n] >= 0 && ys[n] < rows) counts[Math.floor(ys[n]) * columns + Math.floor(x)]++;
  });
  const isCircle = domains.map((domain) => domain instanceof Circle);
  const [dx, dy] = [xs, ys].map((places, i) =>
    centred(isCircle[i] ? unrolled(places, sides[i].points.length) : places),
  );
  // A correlated pair is narrower across than either marginal.
  const across = Math.sqrt(Math.max(1 - (dot(dx, dy) ** 2 / (dot(dx, dx) * dot(dy, dy)) || 0), 0));
  const [wide, high] = [dx, dy].map((places, i) =>
    domains[i] instanceof Values ? 0 : across * spreadOf(places.sort()) * places.length ** (-1 / 6),
  );
  for (let i = 0; i < rows; i++) smooth(counts, i * columns, 1, columns, wide, isCircle[0]);
  for (let i = 0; i < columns; i++) smooth(counts, i, columns, rows, high, isCircle[1]);
  return counts;
}

/** Smooth a line of bins with a Gaussian kernel, in place. It goes round a circle, and is renormalised at other ends.
 * @param {Float64Array} bins @param {number} start @param {number} stride @param {number} count @param {number} sd
 * @param {boolean} isCircle */
function smooth(bins, start, stride, count, sd, isCircle) {
  if (!(sd > 0)) return;
  const reach = Math.min(Math.ceil(3 * sd), count);
  const kernel = Float64Array.from({ length: reach + 1 }, (_, i) => Math.exp(-((i / sd) ** 2) / 2));
  const line = Float64Array.from({ length: count }, (_, i) => bins[start + i * stride]);
  const beyond = isCircle ? reach : 0;
  for (let i = 0; i < count; i++) {
    let [sum, weight] = [0, 0];
    for (let j = Math.max(i - reach, -beyond); j <= Math.min(i + reach, count - 1 + beyond); j++) {
      sum += kernel[Math.abs(i - j)] * line[(j + count) % count];
      weight += kernel[Math.abs(i - j)];
    }
    bins[start + i * stride] = sum / weight;
  }
}
