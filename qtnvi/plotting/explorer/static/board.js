// The network in rows, with a card at the end of each wire. Many rows are folded, and only what is in view is computed.

/** Pixels between two wires: the least if that saves cutting the network at all, the usual least, and the most. */
const [TIGHT_COLUMN, NARROWEST_COLUMN, WIDEST_COLUMN] = [84, 108, 200];
/** In pixels. The plots grow into any height that is left over, until they are about as tall as wide. */
const LOWEST_PLOT = 52;
const TICK_WIDTH = 28;
/** About how many variables a fold holds. A network of under twice as many is not folded. */
const FOLD_SIZE = 50;

class Board {
  /** @param {Explorer} explorer @param {HTMLElement} node */
  constructor(explorer, node) {
    this.explorer = explorer;
    this.node = node;
    this.diagram = new Diagram(explorer);
    const { legs } = explorer.data.diagram;
    this.plates = legs.filter(({ variables }) => variables.length > 1);
    const single = legs.filter(({ variables }) => variables.length === 1);
    /** A model's own parameters, which are at the end of no wire. */
    this.loose = explorer.data.wires.length ? [] : [...explorer.data.variables.keys()];
    /** The variables as they come on the page. */
    this.order = [...this.loose, ...[...single, ...this.plates].flatMap(({ variables }) => variables)];
    /** The one card that the Tab key stops at. */
    this.current = this.order[0];
    /** @type {Map<number, HTMLElement>} */
    this.cards = new Map();
    /** Opens the fold that a variable is in.
     * @type {Map<number, () => void>} */
    this.unfold = new Map();
    /** @type {Map<Element, View>} */
    this.views = new Map();
    /** @type {Set<Element>} */
    this.inView = new Set();
    this.watcher = new IntersectionObserver((entries) => this.scrolled(entries), { root: node, rootMargin: "40px" });
    this.width = 0;
    /** Pixels between two wires. */
    this.unit = 0;
    this.build();
    new ResizeObserver(() => this.build()).observe(node);
    explorer.on("pins", () => this.inView.forEach((card) => this.views.get(card)?.update()));
    explorer.on("choice", () => this.mark());
    node.addEventListener("focusin", ({ target }) => {
      const d = /** @type {HTMLElement} */ (target).dataset.variable;
      if (d !== undefined) this.current = Number(d);
      this.markCurrent();
    });
  }

  /** Lay everything out for the width that there is, keeping open the folds that were. */
  build() {
    const { node, explorer } = this;
    const padding = 2 * parseFloat(getComputedStyle(node).paddingLeft);
    const width = Math.max(node.clientWidth - padding, NARROWEST_COLUMN);
    if (width === this.width) return;
    this.width = width;
    const opened = Array.from(node.querySelectorAll("details[open]"), (fold) =>
      Number(fold.getAttribute("data-first")),
    );
    const hadFocus = node.contains(document.activeElement);
    this.watcher.disconnect();
    for (const each of [this.cards, this.unfold, this.views, this.inView]) each.clear();
    this.diagram.painted = [];

    const { legs } = explorer.data.diagram;
    const { ends } = this.diagram;
    const columns = Math.floor(width / NARROWEST_COLUMN);
    const rows = rowsOf(legs, (ends[1] - ends[0]) * TIGHT_COLUMN <= width ? ends[1] - ends[0] : columns, ends);
    const widest = rows.reduce((most, { stretch }) => Math.max(most, stretch[1] - stretch[0]), 0);
    this.unit = Math.min(width / widest, WIDEST_COLUMN);
    const rowsInFold = Math.ceil(FOLD_SIZE / columns);
    const painted = (/** @type {typeof rows} */ some) => some.map((row) => this.row(row.stretch, row.legs));
    const variablesOf = (/** @type {typeof rows} */ some) =>
      some.flatMap((row) => row.legs.flatMap((leg) => leg.variables));
    const network =
      legs.length < 2 * FOLD_SIZE
        ? [element("div", { class: "rows" }, ...painted(rows))]
        : inGroups(rows, rowsInFold).map((some) => this.fold(variablesOf(some), () => painted(some)));
    const foldedGrids = (/** @type {number[]} */ variables) =>
      inGroups(variables, columns * rowsInFold).map((some) => this.fold(some, () => [this.grid(some, columns)]));
    node.replaceChildren(...network, ...this.plates.flatMap(({ variables }) => foldedGrids(variables)));
    if (this.loose.length) {
      node.prepend(
        ...(this.loose.length < 2 * FOLD_SIZE ? [this.grid(this.loose, columns)] : foldedGrids(this.loose)),
        element("p", { id: "omitted", class: "muted" }, explorer.data.omitted),
        element("h3", {}, "The network, on the fit's own variables"),
      );
    }
    for (const d of opened.length ? opened : [...this.unfold.keys()].slice(0, 1)) this.unfold.get(d)?.();
    this.fill(rows.length);
    this.mark();
    if (hadFocus) this.reveal(this.current);
  }

  /** Give any height that is left over to the plots, and then to a margin above.
   * @param {number} rowCount */
  fill(rowCount) {
    const { node } = this;
    node.style.setProperty("--plot", `${LOWEST_PLOT}px`);
    if (this.loose.length || node.querySelector("details")) return;
    const rows = /** @type {HTMLElement} */ (node.firstElementChild);
    // The bar of pins may yet grow by the list of what they moved.
    const spare = Math.max(node.clientHeight - rows.clientHeight - 120, 0);
    const growth = Math.floor(clamped(0.75 * this.unit - LOWEST_PLOT, 0, spare / rowCount));
    node.style.setProperty("--plot", `${LOWEST_PLOT + growth}px`);
    rows.style.marginTop = `${Math.floor(0.4 * (spare - growth * rowCount))}px`;
  }

  /** @param {number[]} variables @param {() => HTMLElement[]} contents Called when it is first opened. */
  fold(variables, contents) {
    const ends = [...new Set([variables[0], variables[variables.length - 1]])];
    const title = variables.length
      ? ends.map((d) => this.explorer.name(d)).join(" … ")
      : this.loose.length
        ? "wires"
        : "ancillas";
    const count = element("span", { class: "muted" }, variables.length ? counted(variables.length, "variable") : "");
    const node = element("details", { "data-first": variables[0] }, element("summary", {}, title, count));
    const open = () => {
      node.open = true;
      if (node.childElementCount > 1) return;
      node.append(...contents());
      this.mark();
    };
    node.addEventListener("toggle", () => node.open && open());
    for (const d of variables) this.unfold.set(d, open);
    return node;
  }

  /** @param {Span} stretch @param {Leg[]} legs */
  row(stretch, legs) {
    const { unit } = this;
    const ends = legs.map((leg) => {
      const slot = element("div", { class: "slot" }, this.end(leg));
      Object.assign(slot.style, { left: `${(leg.x - 0.5 - stretch[0]) * unit}px`, width: `${unit}px` });
      return slot;
    });
    const drawing = this.diagram.paint(stretch, legs, unit);
    return element(
      "div",
      { class: "row" },
      drawing,
      element("div", { class: this.loose.length ? "ends bare" : "ends" }, ...ends),
    );
  }

  /** @param {number[]} variables @param {number} columns */
  grid(variables, columns) {
    const node = element("div", { class: "grid" }, ...variables.map((d) => this.card(d, this.width / columns)));
    node.style.gridTemplateColumns = `repeat(${columns}, minmax(0, 1fr))`;
    return node;
  }

  /** @param {Leg} leg */
  end(leg) {
    const [first, ...others] = leg.variables;
    if (leg.isTraced) return element("div", { class: "traced" }, leg.name, element("small", {}, "traced out"));
    if (first === undefined) return element("div", { class: "name", title: leg.name }, ...nameParts(leg.name));
    if (others.length) return this.watched(plateCard(this.explorer, leg, () => this.reveal(first)));
    return this.card(first, this.unit);
  }

  /** @param {number} d @param {number} width In pixels. */
  card(d, width) {
    const node = this.watched(variableCard(this.explorer, d, width / TICK_WIDTH));
    this.cards.set(d, node);
    return node;
  }

  /** @param {View} view */
  watched(view) {
    this.views.set(view.node, view);
    this.watcher.observe(view.node);
    return view.node;
  }

  /** @param {IntersectionObserverEntry[]} entries */
  scrolled(entries) {
    for (const { target, isIntersecting } of entries) {
      if (isIntersecting) {
        this.inView.add(target);
        this.views.get(target)?.update();
      } else this.inView.delete(target);
    }
  }

  mark() {
    this.diagram.light();
    for (const [d, card] of this.cards) card.classList.toggle("picked", this.explorer.picks.includes(d));
    this.markCurrent();
  }

  /** If the current card is folded away, the first that is not takes its place. */
  markCurrent() {
    const shown = [...this.cards].filter(([, card]) => !card.closest("details:not([open])")).map(([d]) => d);
    const stop = shown.includes(this.current) ? this.current : shown[0];
    for (const [d, card] of this.cards) card.tabIndex = d === stop ? 0 : -1;
  }

  /** Unfold a variable's card, and go to it.
   * @param {number} d */
  reveal(d) {
    this.unfold.get(d)?.();
    const card = this.cards.get(d);
    (card?.closest(".row") ?? card)?.scrollIntoView({ block: "nearest" });
    card?.focus();
  }
}

/** Cut the legs into as few rows as will do, and those as even as may be.
 * @param {Leg[]} legs @param {number} columns @param {Span} ends Of the whole drawing. */
function rowsOf(legs, columns, ends) {
  const cuts = [ends[0], ...legs.slice(1).map(({ x }) => x - 0.5), ends[1]];
  const within = (/** @type {number} */ length) => {
    const rows = [];
    for (let first = 0, last = 1; first < legs.length; first = last++) {
      while (last < legs.length && cuts[last + 1] - cuts[first] <= length + 1e-6) last++;
      rows.push({ stretch: /** @type {Span} */ ([cuts[first], cuts[last]]), legs: legs.slice(first, last) });
    }
    return rows;
  };
  const fewest = within(columns).length;
  while (fewest > 1 && columns > 1 && within(columns - 0.5).length === fewest) columns -= 0.5;
  return within(columns);
}
