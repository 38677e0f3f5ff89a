// Which variables the pins have moved most, folded away or not. It is worked out between frames.

const MOST_SHIFTS = 6;
/** In milliseconds, of work at a time. */
const SLICE = 12;

/** @param {Explorer} explorer @param {(d: number) => void} reveal @returns {View} */
function shiftsView(explorer, reveal) {
  const list = element("div", { class: "shifts" });
  const caption = "The shift of each mean, in its sds before any pin, and its sd as a share of what it was.";
  const progress = element("span");
  const heading = element(
    "h3",
    {},
    "Moved most",
    element("small", {}, " · shift in sds, and share of the sd"),
    progress,
  );
  const node = element("div", { title: caption }, heading, list);
  const count = explorer.data.variables.length;
  let timer = 0;

  /** @param {number} d @param {{d: number, shift: number, ratio: number, size: number}[]} found */
  function search(d, found) {
    const { base, answers, pins } = explorer;
    // The largest of so many errors seldom passes this, and a hundredth of an sd cannot be seen.
    const least = Math.max(answers.noise * (1 + Math.sqrt(2 * Math.log(count))), 0.01);
    for (const start = performance.now(); d < count && performance.now() - start < SLICE; d++) {
      if (pins.has(d)) continue;
      const [before, now] = [base.marginal(d), answers.marginal(d)];
      const [shift, ratio] = [explorer.domains[d].difference(now.mean, before.mean) / before.sd, now.sd / before.sd];
      // The sd of a rare value's indicator says nothing that its mean does not, and one draw can double it.
      const size =
        explorer.domains[d] instanceof Values ? Math.abs(shift) / Math.max(ratio, 1) : Math.hypot(shift, ratio - 1);
      if (before.sd > 0 && size > least) found.push({ d, shift, ratio, size });
    }
    if (d < count) {
      progress.textContent = ` · ${grouped((100 * d) / count)}% searched`;
      timer = setTimeout(() => search(d, found));
      return;
    }
    found.sort((a, b) => b.size - a.size);
    const rows = found.slice(0, MOST_SHIFTS).map(({ d, shift, ratio }) => {
      const texts = [`${shift >= 0.005 ? "+" : ""}${signed(shift.toFixed(2))}`, `${grouped(100 * ratio)}%`];
      const bar = element("i");
      Object.assign(bar.style, {
        width: `${50 * Math.min(Math.abs(shift) / 2, 1)}%`,
        [shift < 0 ? "right" : "left"]: "50%",
      });
      const name = element("span", { class: "name", title: explorer.name(d) }, ...nameParts(explorer.name(d)));
      const figures = texts.map((text) => element("span", {}, text));
      return button({}, () => reveal(d), name, element("span", { class: "gauge" }, bar), ...figures);
    });
    list.replaceChildren(...(rows.length ? rows : [remark("No other variable has moved enough to tell.")]));
    list.classList.remove("stale");
    progress.textContent = "";
  }

  function update() {
    clearTimeout(timer);
    node.hidden = !explorer.pins.size;
    list.classList.add("stale");
    if (!node.hidden) timer = setTimeout(() => search(0, []), PAUSE);
  }
  return { node, update };
}
