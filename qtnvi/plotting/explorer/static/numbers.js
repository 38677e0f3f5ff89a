// Numbers as text, and the ticks of axes.

/** @param {string} text */
function signed(text) {
  return text
    .replace(/^-(?=[0.]*$)/, "")
    .replace(/^-/, "−")
    .replace("e+", "e");
}

/** @param {number} count */
function grouped(count) {
  return Math.round(count).toLocaleString("en-US");
}

/** @param {number} count @param {string} noun */
function counted(count, noun) {
  return `${grouped(count)} ${noun}${count === 1 ? "" : "s"}`;
}

/** To so many significant digits.
 * @param {number} value */
function brief(value, digits = 3) {
  if (!isFinite(value)) return "n/a";
  const rounded = Number(value.toPrecision(digits));
  const isPlain = rounded === 0 || (Math.abs(rounded) >= 1e-3 && Math.abs(rounded) < 1e6);
  return signed(isPlain ? String(rounded) : rounded.toExponential());
}

/** To about a hundredth of `scale`.
 * @param {number} value @param {number} scale */
function toScale(value, scale) {
  if (!isFinite(value) || !(scale > 0 && isFinite(scale))) return brief(value);
  const place = Math.floor(Math.log10(scale / 30));
  if (place >= -5 && place <= 3) return signed(value.toFixed(Math.max(-place, 0)));
  const leading = Math.floor(Math.log10(Math.abs(value)));
  return leading < place ? "0" : brief(value, Math.min(leading - place + 1, 15));
}

/** The nearest multiple of a round step, free of binary fuzz.
 * @param {number} value @param {number} step */
function snapped(value, step) {
  return Number((Math.round(value / step) * step).toPrecision(15));
}

/** The least of 1, 2 or 5 times a power of ten that is not under `least`.
 * @param {number} least */
function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * ([1, 2, 5].find((factor) => factor * power >= least) ?? 10);
}

/** As many round values as fit along a span, each with its share of the way.
 * @param {Span} span @param {number} room In labels of three letters. */
function ticksOf([low, high], room) {
  const power = 10 ** Math.floor(Math.log10((high - low) / 10));
  const choices = [1, 2, 3, 5, 10, 20, 30, 50, 100].map((factor) => {
    const step = factor * power;
    const first = Math.ceil(low / step);
    const values = Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) =>
      snapped((first + i) * step, step),
    );
    const ticks = values.map((value) => ({ text: brief(value, 15), share: (value - low) / (high - low) }));
    const letters = Math.max(3, ...ticks.map(({ text }) => text.length));
    return (high - low) / step <= (room * 5) / (letters + 2) ? ticks : null;
  });
  return choices.find(Boolean) ?? [];
}

/** Labels along an axis, which the style places from its `left` or its `bottom`.
 * @param {Span} span @param {number} room @param {"left" | "bottom"} side */
function tickLabels(span, room, side = "left") {
  return ticksOf(span, room).map(({ text, share }) => {
    const label = element("span", {}, text);
    label.style[side] = `${100 * share}%`;
    const overhang = (share - clamped(share, 0.1, 0.9)) / 0.1; // a label near an end slides inwards
    if (side === "left") label.style.translate = `${-50 * (1 + overhang)}%`;
    return label;
  });
}
