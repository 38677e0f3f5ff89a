// Numbers as text, and the ticks of axes.

/** @param {string} text */
function signed(text) {
  return text.replace(/^-(?=[0.]*$)/, "").replace(/^-/, "−").replace("e+", "e");
}

/** @param {number} count */
function grouped(count) {
  return Math.round(count).toLocaleString("en-US");
}

/** @param {number} count @param {string} noun */
function counted(count, noun) {
  return `${grouped(count)} ${noun}${count === 1 ? "" : "s"}`;
}

/** To so many significant digits. @param {number} value */
function brief(value, digits = 3) {
  if (!isFinite(value)) return "n/a";
  const rounded = Number(value.toPrecision(digits));
  const isPlain = rounded === 0 || (Math.abs(rounded) >= 1e-3 && Math.abs(rounded) < 1e6);
  return signed(isPlain ? String(rounded) : rounded.toExponential());
}

/** To the place of the second significant digit of `scale`, or of a later one.
 * @param {number} value @param {number} scale */
function toScale(value, scale, digits = 2) {
  if (!isFinite(value) || !(scale > 0 && isFinite(scale))) return brief(value);
  const place = Math.floor(Math.log10(scale)) + 1 - digits;
  if (place >= -5 && place <= 3) return signed(value.toFixed(Math.max(-place, 0)));
  const leading = Math.floor(Math.log10(Math.abs(value)));
  return leading < place ? "0" : brief(value, Math.min(leading - place + 1, 15));
}

/** The nearest multiple of a round step, free of binary fuzz. @param {number} value @param {number} step */
function snapped(value, step) {
  return Number((Math.round(value / step) * step).toPrecision(15));
}

/** The least of 1, 2 or 5 times a power of ten that is not under `least`. @param {number} least */
function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * ([1, 2, 5].find((factor) => factor * power >= least) ?? 10);
}

/** Up to `most` round values in a span, each with its share of the way along. @param {Span} span @param {number} most */
function ticksOf([low, high], most) {
  const step = roundStep((high - low) / most);
  const ticks = Array.from({ length: most + 1 }, (_, i) => snapped((Math.ceil(low / step) + i) * step, step));
  return ticks
    .filter((value) => value <= high)
    .map((value) => ({ text: brief(value, 15), share: (value - low) / (high - low) }));
}

/** Labels along an axis, which the style places from its `left` or its `bottom`.
 * @param {Span} span @param {number} most @param {"left" | "bottom"} side */
function tickLabels(span, most, side = "left") {
  return ticksOf(span, most).map(({ text, share }) => {
    const label = element("span", {}, text);
    label.style[side] = `${100 * share}%`;
    if (side === "left") label.style.translate = `${-clamped(50 + 800 * (share - clamped(share, 0.06, 0.94)), 0, 100)}%`;
    return label;
  });
}
