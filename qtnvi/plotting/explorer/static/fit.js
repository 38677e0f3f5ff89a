// The verdict on the fit, and its history.

/** @param {Data["fit"]} fit */
function fitPanel({ reliable, problems, facts, stages }) {
  const longest = stages.reduce((most, { seconds }) => Math.max(most, seconds), 0);
  const measure = stages.some(({ kl }) => kl !== null) ? "kl" : "fisher";
  const divergences = stages.map((stage) => stage[measure]);
  const title = measure === "kl" ? "estimated KL" : "Fisher divergence";
  return element(
    "div",
    {},
    element("h2", { class: reliable ? "good" : "bad" }, reliable ? "The fit is reliable" : "The fit is NOT reliable"),
    problems.length ? element("ul", { class: "problems" }, ...problems.map((text) => element("li", {}, text))) : null,
    factList(facts),
    stages.length ? element("h3", {}, "History") : null,
    traceOf(divergences, `${title}, stages`),
    element("ol", { class: "stages" }, ...stages.map((stage) => stageItem(stage, longest))),
  );
}

/** @param {Stage} stage @param {number} longest */
function stageItem({ name, note, seconds, kl, fisher, losses }, longest) {
  const bar = element("div", { class: "time" });
  bar.style.width = `${(100 * seconds) / longest || 0}%`;
  const figures = [kl === null ? "" : `KL ${brief(kl, 2)}`, fisher === null ? "" : `Fisher ${brief(fisher, 2)}`];
  const details = [...figures, note].filter(Boolean).join(" · ");
  const head = element("div", { class: "head" }, element("b", {}, name), `${seconds.toFixed(2)} s`);
  return element("li", {}, head, bar, details ? remark(details) : null, traceOf(losses, "loss, steps"));
}

/** A line through the values that there are, on a logarithmic scale if they span a decade. Null for under two.
 * @param {(number | null)[]} values @param {string} title */
function traceOf(values, title) {
  const known = values.flatMap((value, n) => (value === null ? [] : [[n, value]]));
  if (known.length < 2) return null;
  const least = known.reduce((low, [, value]) => Math.min(low, value), Infinity);
  const most = known.reduce((high, [, value]) => Math.max(high, value), -Infinity);
  const isLogarithmic = least > 0 && most > 10 * least;
  const scaled = isLogarithmic ? Math.log : Number;
  const [first, last] = [known[0][0], known[known.length - 1][0]];
  /** @type {Point[]} */
  const points = known.map(([n, value]) => [
    (PLOT * (n - first)) / (last - first),
    PLOT * (most > least ? (scaled(most) - scaled(value)) / (scaled(most) - scaled(least)) : 0.5),
  ]);
  const dots = points.length < 30 ? points.map((point) => pathThrough([point, point])).join("") : "";
  const plot = plotOf(shape("path", { d: pathThrough(points) }), shape("path", { class: "dots", d: dots }));
  const scale = element("div", { class: "scale" }, ...[most, least].map((value) => element("span", {}, brief(value))));
  const caption = `${title} ${first + 1} to ${grouped(last + 1)}${isLogarithmic ? ", log scale" : ""}`;
  return element("figure", { class: "trace" }, scale, plot, element("figcaption", {}, caption));
}
