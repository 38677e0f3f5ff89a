// The side panel with its tabs, and the bar of pins under the network.

/** @typedef {"inspect" | "fit" | "help"} Tab */
const TABS = /** @type {Tab[]} */ (["inspect", "fit", "help"]);

class Panel {
  /** @param {Explorer} explorer @param {Board} board */
  constructor(explorer, board) {
    this.explorer = explorer;
    this.chosen = element("div", { class: "chosen-things", tabindex: -1 });
    /** @type {View[]} */
    this.views = [];
    this.shifts = shiftsView(explorer, (d) => board.reveal(d));
    this.hint = remark("Click a name, a gate or a bond, or drag on a marginal.");
    byId("inspect").append(this.chosen, this.hint);
    byId("shifts").append(this.shifts.node);
    byId("fit").append(fitPanel(explorer.data.fit));
    for (const tab of TABS) byId(`${tab}-tab`).addEventListener("click", () => this.show(tab));
    byId("verdict").addEventListener("click", () => this.show("fit"));
    this.shifts.update();
    /** @type {Tab} */
    this.tab = explorer.data.fit.reliable ? "help" : "fit";
    this.show(this.tab);
    explorer.on("choice", () => this.build());
    explorer.on("pins", () => this.update());
  }

  /** @param {Tab} tab */
  show(tab) {
    this.tab = tab;
    for (const each of TABS) {
      byId(each).hidden = each !== tab;
      byId(`${each}-tab`).setAttribute("aria-expanded", String(each === tab));
    }
  }

  build() {
    const { explorer, chosen } = this;
    const { part } = explorer;
    const hadFocus = chosen.contains(document.activeElement);
    this.views = pickedViews(explorer);
    const nodes = this.views.map(({ node }) => node);
    if (part) nodes.push((part.kind === "gate" ? gatePanel : bondPanel)(explorer, part.number));
    chosen.replaceChildren(...nodes);
    this.hint.hidden = nodes.length > 0;
    this.show("inspect");
    byId("inspect").scrollTop = 0;
    for (const view of this.views) view.update();
    if (hadFocus) chosen.focus();
  }

  update() {
    if (this.tab === "help") this.show("inspect");
    for (const view of [...this.views, this.shifts]) view.update();
  }
}

/** @param {Explorer} explorer @param {Board} board */
function showPins(explorer, board) {
  const { pins, answers, refusal } = explorer;
  const chips = [...pins].map(([d, x]) => {
    const name = explorer.name(d);
    const go = button({ title: name }, () => board.reveal(d), `${name} = ${brief(x, 15)}`);
    const release = button({ "aria-label": `Release ${name}` }, () => explorer.release([d]), "×");
    return element("span", { class: "chip pin" }, go, release);
  });
  const all = button({ class: "chip" }, () => explorer.release([...pins.keys()]), "Release all");
  const empty = element("span", { class: "muted" }, "Drag on a marginal to condition on that value.");
  byId("pins").replaceChildren(...(pins.size ? [element("b", {}, "Given"), ...chips, all] : [empty]));
  const note = byId("note");
  if (note.textContent !== (refusal || answers.note)) note.textContent = refusal || answers.note;
  note.classList.toggle("bad", Boolean(refusal) || answers.isRough);
}
