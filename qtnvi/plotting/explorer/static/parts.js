// The panel for a gate or a bond. Its buttons lead to the neighbours, so the keyboard can walk the network.

/** The powers of ten that a spectrum's plot covers. */
const DECADES = 8;
const MOST_CHIPS = 24;

/** @param {Explorer} explorer @param {number} number */
function gateName(explorer, number) {
  return explorer.data.gates[number].name;
}

/** @param {Explorer} explorer @param {number} number */
function gateChip(explorer, number) {
  return button({ class: "chip" }, () => explorer.inspect("gate", number), gateName(explorer, number));
}

/** Bars on a logarithmic scale.
 * @param {number[]} weights */
function spectrumPlot(weights) {
  const bars = weights.map((weight, n) => {
    const bar = element("div", { title: `${n + 1}: ${brief(weight)}` });
    bar.style.height = `${100 * clamped(1 + Math.log10(weight) / DECADES, 0.01, 1)}%`;
    return bar;
  });
  const marks = ["1", `1e−${DECADES / 2}`, `1e−${DECADES}`].map((text) => element("span", {}, text));
  const scale = element("div", { class: "scale" }, ...marks);
  const label = `Spectrum: ${weights.map((weight) => brief(weight)).join(", ")}`;
  const plot = element("div", { class: weights.length > 40 ? "bars many" : "bars" }, ...bars);
  return element("div", { class: "spectrum", role: "img", "aria-label": label }, scale, plot);
}

/** @param {Explorer} explorer @param {number} number */
function gatePanel(explorer, number) {
  const { gates, bonds, wires } = explorer.data;
  const { isMap, facts, feeds } = gates[number];
  const fed = [...gates.keys()].filter((other) => gates[other].feeds.includes(number));
  const own = [...wires.keys()].filter((d) => wires[d].source === number || wires[d].last === number);
  const chips = [
    ...[...feeds, ...fed].map((other) => gateChip(explorer, other)),
    ...own.map((d) => button({ class: "chip variable" }, () => explorer.pick(d), explorer.name(d))),
  ];
  const spectra = bonds.flatMap(({ ends, indices, weights, entropy }, bond) => {
    if (!ends.includes(number) || weights === null) return [];
    const way = ends[0] === number ? `to ${gateName(explorer, ends[1])}` : `from ${gateName(explorer, ends[0])}`;
    const link = button({ class: "chip" }, () => explorer.inspect("bond", bond), `bond ${indices.join(" ")}`);
    return [element("p", {}, link, ` ${way}, entropy ${brief(entropy ?? 0)}`), spectrumPlot(weights)];
  });
  return element(
    "div",
    {},
    element("h2", {}, gateName(explorer, number)),
    isMap
      ? remark("A change of coordinates is a unitary on amplitudes. It acts on functions, and has no array.")
      : null,
    factList(facts),
    element("h3", {}, "Joined to"),
    element("div", { class: "chips" }, ...chips.slice(0, MOST_CHIPS)),
    chips.length > MOST_CHIPS ? remark(`and ${grouped(chips.length - MOST_CHIPS)} more`) : null,
    spectra.length ? element("h3", {}, "Spectra of its bonds") : null,
    ...spectra,
  );
}

/** @param {Explorer} explorer @param {number} number */
function bondPanel(explorer, number) {
  const { ends, indices, shape: sizes, weights, entropy } = explorer.data.bonds[number];
  /** @type {Facts} */
  const facts = [["shape", sizes.join(" × ")]];
  for (const [i, end] of ends.entries()) {
    facts.push([i ? "to" : "from", Object.fromEntries(explorer.data.gates[end].facts).tags]);
  }
  if (entropy !== null)
    facts.push(["entropy", `${brief(entropy)} nats, of at most ${brief(Math.log(weights?.length ?? 1))}`]);
  const spectrum = weights
    ? [
        spectrumPlot(weights),
        element(
          "p",
          { class: "weights" },
          weights
            .slice(0, MOST_CHIPS)
            .map((weight) => brief(weight))
            .join(", "),
        ),
        remark(
          "The eigenvalues of the state on this bond, with no pins. On a chain or a tree they are the squared " +
            "Schmidt coefficients, and last ones far from zero suggest that a larger bond would help.",
        ),
      ]
    : [remark("It has none here: it carries a fixed input, or the circuit is too wide to find it.")];
  return element(
    "div",
    {},
    element("h2", {}, `bond ${indices.join(" ")}`),
    factList(facts),
    element("div", { class: "chips" }, ...ends.map((end) => gateChip(explorer, end))),
    element("h3", {}, "Spectrum"),
    ...spectrum,
  );
}
