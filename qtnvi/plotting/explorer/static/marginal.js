// The plot of one variable's marginal, on which a drag pins it, and the card that holds it at the end of its wire.

/** Of a plot's own coordinates, which the style stretches to any shape. */
const PLOT = 200;
/** In those coordinates. A point nearer than this to the last, both across and up, adds nothing that can be seen. */
const [FINEST_ACROSS, FINEST_UP] = [2.5, 10];
/** The most curves that a plate's card overlays. */
const MOST_OVERLAID = 12;
/** In pixels. A finger that moves less has tapped. */
const TAP_SLOP = 8;

/** The highest point, leaving out the very ends of a line, where a density may rise without limit to a bound.
 * @param {Domain} domain @param {Curve} curve @param {Span} span */
function peakOf(domain, { x, y }, [low, high]) {
  const margin = domain instanceof Interval ? (high - low) / 100 : 0;
  let peak = 0;
  for (let n = 0; n < x.length; n++) if (x[n] > low + margin && x[n] < high - margin) peak = Math.max(peak, y[n]);
  return peak;
}

/** @param {Domain} domain @param {Curve} curve @param {Span} span @param {number} peak */
function pathOf(domain, curve, span, peak) {
  return domain instanceof Values ? barsOf(curve, span, peak, domain.gap) : outlineOf(curve, span, peak);
}

/** A bar at each value, which closes below the plot.
 * @param {Curve} curve @param {Span} span @param {number} peak @param {number} gap The least between two values. */
function barsOf({ x, y }, [low, high], peak, gap) {
  const [half, floor] = [Math.max((0.36 * PLOT * gap) / (high - low), 0.5), 1.1 * PLOT];
  const bars = Array.from(x, (value, n) => {
    const [at, top] = [(PLOT * (value - low)) / (high - low), PLOT * (1 - (0.92 * y[n]) / peak)];
    if (!(top < PLOT - 0.05)) return "";
    return pathThrough([[at - half, floor], [at - half, top], [at + half, top], [at + half, floor]]);
  });
  return bars.join("");
}

/** Each bar's probability, for a row above the plot.
 * @param {Curve} curve @param {Span} span */
function barLabels({ x, y }, [low, high]) {
  return Array.from(x, (value, n) => {
    const label = element("span", {}, percent(y[n]));
    label.style.left = `${(100 * (value - low)) / (high - low)}%`;
    return label;
  });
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
 * A finger may be about to scroll, so it counts only once it has moved sideways, or has tapped.
 * @param {HTMLElement} node @param {(shares: Point) => void} move */
function draggable(node, move) {
  const report = (/** @type {PointerEvent} */ event) => {
    const { left, bottom, width, height } = node.getBoundingClientRect();
    move([clamped((event.clientX - left) / width, 0, 1), clamped((bottom - event.clientY) / height, 0, 1)]);
  };
  /** Where a finger came down, until it is known to be dragging.
   * @type {PointerEvent | null} */
  let touch = null;
  const travel = (/** @type {PointerEvent} */ from, /** @type {PointerEvent} */ to) =>
    [to.clientX - from.clientX, to.clientY - from.clientY].map(Math.abs);
  node.addEventListener("pointerdown", (event) => {
    if (event.button !== 0) return;
    node.setPointerCapture(event.pointerId);
    touch = event.pointerType === "mouse" ? null : event;
    if (!touch) report(event);
  });
  node.addEventListener("pointermove", (event) => {
    if (!node.hasPointerCapture(event.pointerId)) return;
    if (touch) {
      const [across, up] = travel(touch, event);
      if (across < Math.max(up, TAP_SLOP)) return;
    }
    touch = null;
    report(event);
  });
  node.addEventListener("pointerup", (event) => {
    if (touch?.pointerId === event.pointerId && Math.hypot(...travel(touch, event)) < TAP_SLOP) report(event);
  });
}

/** A pinned variable keeps the curve that the other pins give it, so the plot holds still under the pointer.
 * @param {Explorer} explorer @param {number} d @param {number} room For ticks. @returns {View} */
function marginalView(explorer, d, room) {
  const [before, now] = ["before", "now"].map((name) => shape("path", { class: name }));
  const marker = element("div", { class: "marker" });
  const domain = explorer.domains[d];
  const labels = domain instanceof Values ? element("div", { class: "axis probabilities" }) : null;
  const area = element("div", { class: "area" }, plotOf(before, now), labels, marker);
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
      axis.replaceChildren(...tickLabels(domain, span, room));
      [shown, unpinned] = [span, null];
    }
    const pin = explorer.pins.get(d);
    const isConditional = explorer.pins.size > (pin === undefined ? 0 : 1);
    unpinned ??= explorer.base.marginal(d).curve(span);
    const curve = isConditional ? explorer.answers.marginal(d).curve(span) : unpinned;
    const isLabelled = labels !== null && (span[1] - span[0]) / /** @type {Values} */ (domain).gap <= room + 1e-9;
    labels?.replaceChildren(...(isLabelled ? barLabels(curve, span) : []));
    const peak = Math.max(peakOf(domain, curve, span), peakOf(domain, unpinned, span)) * (isLabelled ? 1.25 : 1);
    filled(now, { d: pathOf(domain, curve, span, peak) });
    filled(before, { d: isConditional ? pathOf(domain, unpinned, span, peak) : "" });
    node.classList.toggle("pinned", pin !== undefined);
    if (pin !== undefined) marker.style.left = `${100 * clamped((pin - span[0]) / (span[1] - span[0]), 0, 1)}%`;
  }
  return { node, update };
}

/** A name in two parts, so that a long one loses its middle and not the index at its end.
 * @param {string} name */
function nameParts(name) {
  const index = name.match(/(\[[^[\]]{1,12}\]|[(_.]?\d[\d,]{0,6}\)?)$/)?.[0] ?? "";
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
    const scale = explorer.scale(d, sd);
    const text = pin === undefined ? `${toScale(mean, scale)} ± ${toScale(sd, scale, 2)}` : `= ${brief(pin, 15)}`;
    if (figure.textContent !== text) figure.textContent = text;
    node.classList.toggle("pinned", pin !== undefined);
    filled(node, { "data-mean": mean, "data-sd": sd, "aria-label": `${name} ${text}` });
  }
  return { node, update };
}

/** Some of a plate's marginals on one axis.
 * @param {Explorer} explorer @param {Leg} leg @param {() => void} unfold @returns {View} */
function plateCard(explorer, { name, variables }, unfold) {
  const domain = explorer.domains[variables[0]];
  const like = variables.filter((d) => explorer.data.variables[d].kind === explorer.data.variables[variables[0]].kind);
  const count = Math.min(like.length, MOST_OVERLAID);
  const some = Array.from(middles([0, like.length], count), (place) => like[Math.floor(place)]);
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
    const peak = Math.max(...curves.map((curve) => peakOf(domain, curve, span)));
    curves.forEach((curve, i) => paths[i].setAttribute("d", pathOf(domain, curve, span, peak)));
    axis.replaceChildren(...tickLabels(domain, span, 4));
  }
  return { node, update };
}
