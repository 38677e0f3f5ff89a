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

/** To about a hundredth of `scale`, and to at least so many digits unless it is smaller than that.
 * @param {number} value @param {number} scale */
function toScale(value, scale, digits = 3) {
  if (!isFinite(value) || !(scale > 0 && isFinite(scale))) return brief(value);
  const leading = Math.floor(Math.log10(Math.abs(Number(value.toPrecision(digits)))));
  const finest = Math.abs(value) < scale / 100 ? Infinity : leading + 1 - digits;
  const place = Math.min(Math.floor(Math.log10(scale / 30)), finest);
  if (place >= -5 && place <= 3) return signed(value.toFixed(Math.max(-place, 0)));
  return leading < place ? "0" : brief(value, Math.min(leading - place + 1, 15));
}

/** It is never 0% or 100%, which draws cannot show.
 * @param {number} probability */
function percent(probability) {
  const whole = Math.round(100 * probability);
  return whole === 0 ? "<1%" : whole === 100 ? ">99%" : `${whole}%`;
}

/** The number that was typed, with a decimal point or comma and any minus sign, or else what is wrong with the text.
 * @param {string} text */
function parsed(text) {
  const plain = text.trim().replace(/[−–]/g, "-");
  if (/^[-+]?[1-9]\d{0,2},\d{3}$/.test(plain)) {
    return `“${text}” could be ${plain.replace(",", "")} or ${plain.replace(",", ".")}. Type one of those.`;
  }
  const value = /^[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?$/i.test(plain) ? Number(plain.replace(",", ".")) : NaN;
  return isFinite(value) ? value : `“${text}” is not a number, such as −1.25 or 2e-3.`;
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

/** As many round values as fit along a span.
 * @param {Span} span @param {number} room In labels of three letters. @param {number} least The least step. */
function ticksOf([low, high], room, least = 0) {
  const power = Math.max(10 ** Math.floor(Math.log10((high - low) / 10)), least);
  const choices = [1, 2, 3, 5, 10, 20, 30, 50, 100].map((factor) => {
    const step = factor * power;
    const first = Math.ceil(low / step);
    const values = Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) =>
      snapped((first + i) * step, step),
    );
    const ticks = values.map((value) => ({ text: brief(value, 15), value }));
    const letters = Math.max(3, ...ticks.map(({ text }) => text.length));
    return (high - low) / step <= (room * 5) / (letters + 2) ? ticks : null;
  });
  return choices.find(Boolean) ?? [];
}

/** Labels along an axis, which the style places from its `left` or its `bottom`.
 * @param {Domain} domain @param {Span} span @param {number} room @param {"left" | "bottom"} side */
function tickLabels(domain, span, room, side = "left") {
  return domain.ticks(span, room).map(({ text, value }) => {
    const share = (value - span[0]) / (span[1] - span[0]);
    const label = element("span", {}, text);
    label.style[side] = `${100 * share}%`;
    const overhang = (share - clamped(share, 0.1, 0.9)) / 0.1; // a label near an end slides inwards
    if (side === "left") label.style.translate = `${-50 * (1 + overhang)}%`;
    return label;
  });
}
