// The panel for picked variables: their joint density, each one's marginal, and their causal cone.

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
  const input = element("input", { type: "number", step: "any", placeholder: "a value" });
  input.addEventListener("change", () => {
    if (input.value === "") explorer.release([d]);
    else explorer.pin([[d, input.valueAsNumber]]);
  });
  const release = button({ class: "chip" }, () => explorer.release([d]), "Release");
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
    element("div", { class: "pinning" }, element("label", {}, "Pin at", input), release),
    element("h3", {}, "Causal cone"),
    ...coneFacts(explorer, d),
    explorer.picks.length < 2 && explorer.data.variables.length > 1
      ? remark("Click another name for the joint density.")
      : null,
  );

  function update() {
    plot.update();
    const { mean, sd, quantile } = explorer.answers.marginal(d);
    const values = Object.entries({ mean, sd, "5%": quantile(0.05), "50%": quantile(0.5), "95%": quantile(0.95) });
    const scale = Math.min(sd, quantile(0.95) - quantile(0.05));
    figures.replaceChildren(
      ...values.map(([label, value]) => element("div", {}, element("small", {}, label), toScale(value, scale))),
    );
    const pin = explorer.pins.get(d);
    figures.title = pin === undefined ? "" : "Without this variable's own pin";
    figures.classList.toggle("muted", pin !== undefined);
    input.value = String(pin ?? "");
    release.disabled = pin === undefined;
  }
  return { node, update };
}

/** @param {Explorer} explorer @param {number} d */
function coneFacts(explorer, d) {
  const { gates, variables, separable } = explorer.data;
  const { cost, wire, source } = variables[d];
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
