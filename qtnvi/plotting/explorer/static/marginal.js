// The plot of one variable's marginal, on which a drag pins it, and the card that holds it at the end of its wire.

/** Of a plot's own coordinates, which the style stretches to any shape. */
const PLOT = 200;
/** In those coordinates. A point nearer than this to the last, both across and up, adds nothing that can be seen. */
const [FINEST_ACROSS, FINEST_UP] = [2.5, 10];
/** The most curves that a plate's card overlays. */
const MOST_OVERLAID = 12;

/** The highest point, leaving out the very ends, where a density may rise without limit to a bound.
 * @param {Curve} curve @param {Span} span */
function peakOf({ x, y }, [low, high]) {
  const margin = (high - low) / 100;
  let peak = 0;
  for (let n = 0; n < x.length; n++) if (x[n] > low + margin && x[n] < high - margin) peak = Math.max(peak, y[n]);
  return peak;
}

/** An outline that closes below the plot.
 * @param {Curve} curve @param {Span} span @param {number} peak */
function outlineOf({ x, y }, [low, high], peak) {
  /** @type {Point[]} */
  const points = [];
  for (let n = 0; n < x.length; n++) {
    const across = clamped((PLOT * (x[n] - low)) / (high - low), -PLOT, 2 * PLOT);
    const up = PLOT * (1 - Math.min((0.92 * y[n]) / peak || 0, 1.1));
    const kept = points.at(-1);
    const isNear = kept && across - kept[0] < FINEST_ACROSS && Math.abs(up - kept[1]) < FINEST_UP;
    if (!isNear || n === x.length - 1) points.push([across, up]);
  }
  const [first, last] = [points[0], points[points.length - 1]];
  // An end at the edge is carried past it, so that no upright is drawn there.
  const [left, right] = [first[0] < 1 ? -PLOT : first[0], last[0] > PLOT - 1 ? 2 * PLOT : last[0]];
  return pathThrough([[left, 1.1 * PLOT], [left, first[1]], ...points, [right, last[1]], [right, 1.1 * PLOT]]);
}

/** @param {SVGElement[]} shapes */
function plotOf(...shapes) {
  return shape(
    "svg",
    { viewBox: `0 0 ${PLOT} ${PLOT}`, preserveAspectRatio: "none", "aria-hidden": "true" },
    ...shapes,
  );
}

/** Call `move` while the pointer is down, with its place as shares from the left and from the bottom.
 * @param {HTMLElement} node @param {(shares: Point) => void} move */
function draggable(node, move) {
  const report = (/** @type {PointerEvent} */ event) => {
    const { left, bottom, width, height } = node.getBoundingClientRect();
    move([clamped((event.clientX - left) / width, 0, 1), clamped((bottom - event.clientY) / height, 0, 1)]);
  };
  node.addEventListener("pointerdown", (event) => {
    if (event.button !== 0) return;
    node.setPointerCapture(event.pointerId);
    report(event);
  });
  node.addEventListener("pointermove", (event) => node.hasPointerCapture(event.pointerId) && report(event));
}

/** A pinned variable keeps the curve that the other pins give it, so the plot holds still under the pointer.
 * @param {Explorer} explorer @param {number} d @param {number} room For ticks. @returns {View} */
function marginalView(explorer, d, room) {
  const [before, now] = ["before", "now"].map((name) => shape("path", { class: name }));
  const marker = element("div", { class: "marker" });
  const area = element("div", { class: "area" }, plotOf(before, now), marker);
  const axis = element("div", { class: "axis" });
  const node = element("div", { class: "marginal" }, area, axis);
  /** @type {Span} */
  let shown = [0, 0];
  /** The curve before any pin, across what is shown.
   * @type {Curve | null} */
  let unpinned = null;
  draggable(area, ([share]) => explorer.pin([[d, explorer.rounded(d, shown[0] + share * (shown[1] - shown[0]))]]));

  function update() {
    const span = explorer.span(d);
    if (span[0] !== shown[0] || span[1] !== shown[1]) {
      axis.replaceChildren(...tickLabels(span, room));
      [shown, unpinned] = [span, null];
    }
    const pin = explorer.pins.get(d);
    const isConditional = explorer.pins.size > (pin === undefined ? 0 : 1);
    unpinned ??= explorer.base.marginal(d).curve(span);
    const curve = isConditional ? explorer.answers.marginal(d).curve(span) : unpinned;
    const peak = Math.max(peakOf(curve, span), peakOf(unpinned, span));
    filled(now, { d: outlineOf(curve, span, peak) });
    filled(before, { d: isConditional ? outlineOf(unpinned, span, peak) : "" });
    node.classList.toggle("pinned", pin !== undefined);
    if (pin !== undefined) marker.style.left = `${100 * clamped((pin - span[0]) / (span[1] - span[0]), 0, 1)}%`;
  }
  return { node, update };
}

/** A name in two parts, so that a long one loses its middle and not the index at its end.
 * @param {string} name */
function nameParts(name) {
  const index = name.match(/[[(_.]?\d[\d,]{0,6}[\])]?$/)?.[0] ?? "";
  return [name.slice(0, name.length - index.length), index].map((text) => element("span", {}, text));
}

/** @param {Explorer} explorer @param {number} d @param {number} room For ticks. @returns {View} */
function variableCard(explorer, d, room) {
  const name = explorer.name(d);
  const title = button({ class: "name", title: name, tabindex: -1 }, () => explorer.toggle(d), ...nameParts(name));
  const release = button({ class: "release", title: "Release", tabindex: -1 }, () => explorer.release([d]), "×");
  const figure = element("div", { class: "figure" });
  const plot = marginalView(explorer, d, room);
  const attributes = { class: "card", role: "group", tabindex: -1, "data-variable": d, "aria-label": name };
  const node = element("div", attributes, title, release, plot.node, figure);
  for (const each of [title, release]) each.addEventListener("focus", () => node.focus({ preventScroll: true }));

  function update() {
    plot.update();
    const pin = explorer.pins.get(d);
    const { mean, sd } = pin === undefined ? explorer.answers.marginal(d) : { mean: pin, sd: 0 };
    const text = pin === undefined ? `${toScale(mean, sd)} ± ${toScale(sd, sd)}` : `= ${brief(pin, 15)}`;
    if (figure.textContent !== text) figure.textContent = text;
    node.classList.toggle("pinned", pin !== undefined);
    filled(node, { "data-mean": mean, "data-sd": sd, "aria-label": `${name} ${text}` });
  }
  return { node, update };
}

/** Some of a plate's marginals on one axis.
 * @param {Explorer} explorer @param {Leg} leg @param {() => void} unfold @returns {View} */
function plateCard(explorer, { name, variables }, unfold) {
  const count = Math.min(variables.length, MOST_OVERLAID);
  const some = Array.from(middles([0, variables.length], count), (place) => variables[Math.floor(place)]);
  const paths = some.map(() => shape("path", { class: "overlaid" }));
  const axis = element("div", { class: "axis" });
  const node = button(
    { class: "card stack", title: `Show all of ${name}` },
    unfold,
    element("div", { class: "name" }, ...nameParts(name)),
    element("div", { class: "marginal" }, element("div", { class: "area" }, plotOf(...paths)), axis),
    element("div", { class: "figure" }, `${count} of ${grouped(variables.length)} ↓`),
  );

  function update() {
    const spans = some.map((d) => explorer.span(d));
    /** @type {Span} */
    const span = [Math.min(...spans.map(([low]) => low)), Math.max(...spans.map(([, high]) => high))];
    const curves = some.map((d) => explorer.answers.marginal(d).curve(span));
    const peak = Math.max(...curves.map((curve) => peakOf(curve, span)));
    curves.forEach((curve, i) => paths[i].setAttribute("d", outlineOf(curve, span, peak)));
    axis.replaceChildren(...tickLabels(span, 4));
  }
  return { node, update };
}
