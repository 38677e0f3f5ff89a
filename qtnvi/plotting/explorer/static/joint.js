// The joint density of two variables, shaded by the smallest regions that hold given shares of its mass.
// With a discrete variable it is shown as cells, shaded by their probabilities.

const JOINT_CELLS = 64;
const JOINT_PIXELS = 400;
const MOST_CELLS = 1e6;
/** Each share, and the opacity that its region adds, so that one picture suits a light page and a dark one. */
const REGIONS = [
  [0.5, 0.4],
  [0.9, 0.3],
  [0.99, 0.17],
];
const JOINT_COLOUR = [56, 132, 230];
/** In milliseconds. A joint density that takes longer waits for a drag to pause. */
const [QUICK_ENOUGH, PAUSE] = [25, 120];

/** The density at the edge of each region.
 * @param {Float64Array} density */
function levelsOf(density) {
  const descending = density.slice().sort().reverse();
  const whole = total(descending);
  return REGIONS.map(([share]) => {
    let [n, sum] = [0, descending[0]];
    while (sum < share * whole && n + 1 < descending.length) sum += descending[++n];
    return descending[n];
  });
}

/** Interpolates the amplitude, which is smoother than the density, and softens each edge over a pixel.
 * @param {HTMLCanvasElement} canvas @param {Float64Array} density */
function shade(canvas, density) {
  const image = new ImageData(JOINT_PIXELS, JOINT_PIXELS);
  const [roots, levels] = [density.map(Math.sqrt), levelsOf(density).map(Math.sqrt)];
  const places = middles([-0.5, JOINT_CELLS - 0.5], JOINT_PIXELS).map((at) => clamped(at, 0, JOINT_CELLS - 1.001));
  for (let row = 0; row < JOINT_PIXELS; row++) {
    for (let column = 0; column < JOINT_PIXELS; column++) {
      const x = places[column],
        y = places[JOINT_PIXELS - 1 - row];
      const at = (y | 0) * JOINT_CELLS + (x | 0);
      const [lowRise, highRise] = [roots[at + 1] - roots[at], roots[at + JOINT_CELLS + 1] - roots[at + JOINT_CELLS]];
      const low = roots[at] + (x - (x | 0)) * lowRise;
      const rise = roots[at + JOINT_CELLS] + (x - (x | 0)) * highRise - low;
      const value = low + (y - (y | 0)) * rise;
      const perPixel = ((Math.abs(rise) + Math.abs(lowRise + highRise) / 2) * JOINT_CELLS) / JOINT_PIXELS;
      let opacity = 0;
      for (let i = 0; i < levels.length; i++) {
        opacity += REGIONS[i][1] * (clamped(0.5 + (value - levels[i]) / perPixel, 0, 1) || 0);
      }
      const start = 4 * (row * JOINT_PIXELS + column);
      for (let channel = 0; channel < 3; channel++) image.data[start + channel] = JOINT_COLOUR[channel];
      image.data[start + 3] = 255 * opacity;
    }
  }
  canvas.getContext("2d")?.putImageData(image, 0, 0);
}

/** A rectangle for each pair of points, with a little space between a discrete variable's values.
 * @param {HTMLCanvasElement} canvas @param {Float64Array} density @param {Side[]} sides @param {Domain[]} domains */
function shadeCells(canvas, density, sides, domains) {
  const [columns, rows] = sides.map(({ span: [low, high], points }, i) => {
    const [domain, scale] = [domains[i], JOINT_PIXELS / (high - low)];
    const width = domain instanceof Values ? Math.max(0.94 * scale * domain.gap, 2) : JOINT_PIXELS / points.length;
    return Array.from(points, (at) => [-0.5, 0.5].map((side) => Math.round(scale * (at - low) + side * width)));
  });
  const context = /** @type {CanvasRenderingContext2D} */ (canvas.getContext("2d"));
  const peak = density.reduce((most, mass) => Math.max(most, mass), 0);
  context.clearRect(0, 0, JOINT_PIXELS, JOINT_PIXELS);
  context.fillStyle = `rgb(${JOINT_COLOUR})`;
  density.forEach((mass, n) => {
    if (!(mass > 0)) return;
    const [[left, right], [bottom, top]] = [columns[n % columns.length], rows[Math.floor(n / columns.length)]];
    context.globalAlpha = Math.sqrt(mass / peak); // the amplitude, so that a thin tail still shows
    context.fillRect(left, JOINT_PIXELS - top, right - left, top - bottom);
  });
}

/** Within the plot. It is NaN if either variable is certain.
 * @param {Float64Array} density @param {Side[]} sides */
function correlationOf(density, [{ points: xs }, { points: ys }]) {
  const whole = total(density);
  const expected = (/** @type {(x: number, y: number) => number} */ of) =>
    density.reduce((sum, mass, n) => sum + (mass / whole) * of(xs[n % xs.length], ys[Math.floor(n / xs.length)]), 0);
  const [mx, my] = [expected((x) => x), expected((_, y) => y)];
  const sds = Math.sqrt(expected((x) => (x - mx) ** 2)) * Math.sqrt(expected((_, y) => (y - my) ** 2));
  return expected((x, y) => (x - mx) * (y - my)) / sds;
}

/** A drag pins both.
 * @param {Explorer} explorer @param {Span} pair @returns {View} */
function jointView(explorer, pair) {
  const [across, up] = pair.map((d) => explorer.name(d));
  const size = { width: JOINT_PIXELS, height: JOINT_PIXELS };
  const canvas = element("canvas", { ...size, role: "img", "aria-label": `The joint density of ${across} and ${up}` });
  const markers = ["marker", "marker level"].map((name) => element("div", { class: name }));
  const axes = ["axis", "axis upright"].map((name) => element("div", { class: name }));
  const area = element("div", { class: "area" }, canvas, ...markers);
  const titles = [element("div", { class: "across" }, across), element("div", { class: "up" }, up)];
  const caption = remark("");
  const node = element("div", {}, element("div", { class: "joint" }, area, ...axes, ...titles), caption);
  const domains = pair.map((d) => explorer.domains[d]);
  const hasCells = domains.some((domain) => domain instanceof Values);
  const edges = /** @type {const} */ (["left", "bottom"]);
  /** @type {[Span, Span]} */
  let spans = [
    [0, 1],
    [0, 1],
  ];
  let [others, took, timer] = ["not drawn", 0, 0];
  const placeOf = (/** @type {number} */ i, /** @type {number} */ share) =>
    spans[i][0] + share * (spans[i][1] - spans[i][0]);
  draggable(area, (shares) => explorer.pin(pair.map((d, i) => [d, explorer.rounded(d, placeOf(i, shares[i]))])));

  function draw() {
    const start = performance.now();
    area.classList.remove("stale");
    spans = [explorer.span(pair[0]), explorer.span(pair[1])];
    const sides = domains.map((domain, i) => {
      const points = domain instanceof Values ? domain.within(spans[i]).x : middles(spans[i], JOINT_CELLS);
      return { variable: pair[i], span: spans[i], points };
    });
    axes.forEach((axis, i) => axis.replaceChildren(...tickLabels(domains[i], spans[i], 6, edges[i])));
    if (sides[0].points.length * sides[1].points.length > MOST_CELLS) {
      caption.textContent = "These two have too many values to show together.";
      canvas.getContext("2d")?.clearRect(0, 0, JOINT_PIXELS, JOINT_PIXELS);
      return mark();
    }
    const density = explorer.answers.joint(sides);
    if (hasCells) shadeCells(canvas, density, sides, domains);
    else shade(canvas, density);
    const correlation = domains.some((domain) => domain instanceof Circle) ? NaN : correlationOf(density, sides);
    const key = hasCells ? "The stronger a cell's colour, the more probable" : "50%, 90% and 99% of the mass in view";
    const figure = isFinite(correlation) ? ` Correlation:\u00a0${signed(correlation.toFixed(2))}.` : "";
    caption.textContent = `${key}${others ? ", given the other pins" : ""}.${figure}`;
    mark();
    took = performance.now() - start;
  }

  function mark() {
    pair.forEach((d, i) => {
      const pin = explorer.pins.get(d);
      markers[i].hidden = pin === undefined;
      markers[i].style[edges[i]] = `${100 * clamped(((pin ?? 0) - spans[i][0]) / (spans[i][1] - spans[i][0]), 0, 1)}%`;
    });
  }

  function update() {
    const latest = String([...explorer.pins].filter(([d]) => !pair.includes(d)));
    if (latest === others) return mark();
    others = latest;
    clearTimeout(timer);
    if (took < QUICK_ENOUGH) return draw();
    area.classList.add("stale");
    timer = setTimeout(draw, PAUSE);
  }
  return { node, update };
}
