// The panel for picked variables: their joint density, each one's marginal, and their causal cone.

/** Whose probabilities are listed. */
const MOST_VALUES = 12;

/** @param {Explorer} explorer @returns {View[]} */
function pickedViews(explorer) {
  const { picks } = explorer;
  const singles = [...picks].reverse().map((d) => variableView(explorer, d));
  if (picks.length < 2) return singles;
  const joint = jointView(explorer, [picks[0], picks[1]]);
  joint.node.prepend(element("h2", {}, picks.map((d) => explorer.name(d)).join(" and ")));
  return [joint, ...singles];
}

/** @param {Explorer} explorer @param {number} d @returns {View} */
function variableView(explorer, d) {
  const plot = marginalView(explorer, d, 7);
  const figures = element("div", { class: "figures" });
  const domain = explorer.domains[d];
  const likeliest = element("div", { class: "chips likeliest" });
  const box = pinBox(explorer, d);
  const node = element(
    "div",
    { "data-panel": d },
    element(
      "h2",
      {},
      explorer.name(d),
      button({ class: "plain", title: "Put back" }, () => explorer.toggle(d), "×"),
    ),
    plot.node,
    figures,
    domain instanceof Circle ? remark("The mean and sd are circular. Quantiles count from opposite the mean.") : null,
    box.node,
    domain instanceof Values ? likeliest : null,
    ...(explorer.data.wires.length ? [element("h3", {}, "Causal cone"), ...coneFacts(explorer, d)] : []),
    explorer.picks.length < 2 && explorer.data.variables.length > 1
      ? remark("Click another name for the joint density.")
      : null,
  );

  function update() {
    plot.update();
    box.update();
    const { mean, sd, quantile, curve } = explorer.answers.marginal(d);
    const scale = explorer.scale(d, domain instanceof Interval ? Math.min(sd, quantile(0.95) - quantile(0.05)) : sd);
    const quantiles = [5, 50, 95].map((level) => [`${level}%`, domain.text(quantile(level / 100), scale)]);
    const texts = [["mean", toScale(mean, scale)], ["sd", toScale(sd, scale)], ...quantiles];
    figures.replaceChildren(...texts.map(([label, text]) => element("div", {}, element("small", {}, label), text)));
    if (domain instanceof Values) likeliest.replaceChildren(...valueChips(explorer, d, curve([-Infinity, Infinity])));
    const pin = explorer.pins.get(d);
    figures.title = pin === undefined ? "" : "Without this variable's own pin";
    figures.classList.toggle("muted", pin !== undefined);
  }
  return { node, update };
}

/** The likeliest values in their order, each with its probability. A click pins one.
 * @param {Explorer} explorer @param {number} d @param {Curve} bars */
function valueChips(explorer, d, { x, y }) {
  const levels = [...x.keys()].filter((n) => y[n] > LEAST_DENSITY).sort((a, b) => y[b] - y[a]);
  return levels
    .slice(0, MOST_VALUES)
    .sort((a, b) => a - b)
    .map((n) => button({ class: "chip" }, () => explorer.pin([[d, x[n]]]), `P(${brief(x[n], 15)}) = ${brief(y[n])}`));
}

/** Only Enter or the button sets the pin. If leaving the box did, the page would move under the click that left it.
 * @param {Explorer} explorer @param {number} d @returns {View} */
function pinBox(explorer, d) {
  const input = element("input", { placeholder: "a value", autocomplete: "off", enterkeyhint: "done" });
  const fault = element("p", { class: "bad", role: "alert" });
  const release = button({ class: "chip" }, () => explorer.release([d]), "Release");
  const row = [element("label", {}, "Pin at", input), button({ class: "chip" }, submit, "Pin"), release];
  input.addEventListener("keydown", ({ key }) => key === "Enter" && submit());

  function submit() {
    if (!input.value.trim()) return explorer.release([d]);
    const number = parsed(input.value);
    const value = typeof number === "string" ? number : explorer.domains[d].typed(number);
    if (typeof value === "string") return complain(value);
    explorer.pin([[d, value]]);
    update();
  }

  function complain(/** @type {string} */ text) {
    [fault.textContent, fault.hidden] = [text, !text];
    input.setAttribute("aria-invalid", String(Boolean(text)));
  }

  function update() {
    const pin = explorer.pins.get(d);
    input.value = pin === undefined ? "" : brief(pin, 15);
    release.disabled = pin === undefined;
    complain("");
  }
  return { node: element("div", {}, element("div", { class: "pinning" }, ...row), fault), update };
}

/** @param {Explorer} explorer @param {number} d */
function coneFacts(explorer, d) {
  const { gates, wires, separable } = explorer.data;
  const { cost, wire, source } = wires[d];
  const cone = [...explorer.cone([d])].map((number) => gates[number]);
  const maps = cone.filter(({ isMap }) => isMap).length;
  const tensors = gates.filter(({ isMap }) => !isMap).length;
  const size = `${grouped(cone.length - maps)} of ${counted(tensors, "tensor")}`;
  /** @type {Facts} */
  const facts = [
    ["holds", maps ? `${size}, and ${counted(maps, "map")}` : size],
    ["cost", cost ? counted(cost.products, "multiplication") : "more memory than there was"],
  ];
  if (cost) facts.push(["largest", `${counted(cost.largest, "number")} in one result`]);
  const cancel = cone.length - maps < tensors ? "The other tensors cancel against their conjugates. " : "";
  const costed = separable
    ? "The cost is of contracting its marginal, with no pins."
    : `The cost is of the marginal of the wire z${wire} alone. The maps mix the wires, so it is not this variable's.`;
  return [factList(facts), remark(cancel + costed), element("div", { class: "chips" }, gateChip(explorer, source))];
}
