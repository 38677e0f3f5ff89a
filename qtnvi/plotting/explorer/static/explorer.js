// What the user has pinned and picked. Every piece of the page reads it, and is told when it changes.

/** How many steps of a pin fit across a plot, at most. */
const PIN_STEPS = 500;

class Explorer {
  /** @param {Data} data */
  constructor(data) {
    this.data = data;
    const domains = domainsOf(data);
    this.domains = domains;
    /** @type {Source} */
    this.source = data.source.kind === "network" ? new SiteTree(data.source, domains) : new Draws(data.source, domains);
    /** @type {Pins} */
    this.pins = new Map();
    /** The answers with no pins. */
    this.base = /** @type {Answers} */ (this.source.given(this.pins));
    this.answers = this.base;
    /** Why the last pin was refused, if it was. */
    this.refusal = "";
    /** Up to two variables, the latest last.
     * @type {number[]} */
    this.picks = [];
    /** A gate or a bond, which is inspected in their place.
     * @type {Part | null} */
    this.part = null;
    /** @type {Record<Topic, (() => void)[]>} */
    this.listeners = { pins: [], choice: [] };
    this.baseSpan = remembered((/** @type {number} */ d) => domains[d].bulk(this.base.marginal(d), 0.002));
  }

  /** @param {Topic} topic @param {() => void} listener */
  on(topic, listener) {
    this.listeners[topic].push(listener);
  }

  /** A browser sends at most one move of the pointer for each frame, so nothing is queued.
   * @param {Topic} topic */
  tell(topic) {
    for (const listener of this.listeners[topic]) listener();
  }

  /** @param {number} d */
  name(d) {
    return this.data.variables[d].name;
  }

  /** What a variable's plots cover. It stays put unless the other pins push the mass out.
   * @param {number} d @returns {Span} */
  span(d) {
    const [low, high] = this.baseSpan(d);
    const [start, stop] = this.domains[d].bulk(this.answers.marginal(d), 0.03);
    return [Math.min(low, start), Math.max(high, stop)];
  }

  /** The least move of a continuous variable's pin.
   * @param {number} d */
  step(d) {
    const [low, high] = this.baseSpan(d);
    const width = this.domains[d] instanceof Circle ? Math.min(high - low, 8 * this.base.marginal(d).sd) : high - low;
    return roundStep(width / PIN_STEPS);
  }

  /** What a variable's figures are rounded against. Draws cannot show a spread that is very far below their own.
   * @param {number} d @param {number} spread */
  scale(d, spread) {
    const { quantile } = this.base.marginal(d);
    return Math.max(spread, this.answers.noise && (quantile(0.75) - quantile(0.25)) / 1e4);
  }

  /** A round value close by, which the variable can take.
   * @param {number} d @param {number} x */
  rounded(d, x) {
    return this.domains[d].rounded(x, this.step(d));
  }

  /** Set some pins, unless that leaves no density.
   * @param {[number, number][]} values */
  pin(values) {
    if (!this.refusal && values.every(([d, x]) => this.pins.get(d) === x)) return;
    const named = values.map(([d, x]) => `${this.name(d)} = ${brief(x, 15)}`).join(" and ");
    this.change(new Map([...this.pins, ...values]), `Cannot pin ${named}: ${this.source.lack}.`);
  }

  /** @param {number[]} variables */
  release(variables) {
    const kept = [...this.pins].filter(([d]) => !variables.includes(d));
    this.change(new Map(kept), "Cannot release that pin alone: the density at the others is too small.");
  }

  /** @param {Pins} pins @param {string} refusal */
  change(pins, refusal) {
    const answers = pins.size ? this.source.given(pins) : this.base;
    if (answers) [this.pins, this.answers] = [pins, answers];
    this.refusal = answers ? "" : refusal;
    this.tell("pins");
  }

  /** Pick a variable, or put it back.
   * @param {number} d */
  toggle(d) {
    if (this.picks.includes(d) && !this.part) this.choose(this.picks.filter((other) => other !== d));
    else this.pick(d);
  }

  /** @param {number} d */
  pick(d) {
    this.choose([...this.picks.filter((other) => other !== d), d].slice(-2));
  }

  /** @param {number[]} picks @param {Part | null} part */
  choose(picks, part = null) {
    [this.picks, this.part] = [picks, part];
    this.tell("choice");
  }

  /** @param {Part["kind"]} kind @param {number} number */
  inspect(kind, number) {
    this.choose([], { kind, number });
  }

  /** The gates that can influence some variables. All others cancel against their conjugates.
   * @param {number[]} variables */
  cone(variables) {
    const found = new Set(variables.flatMap((d) => this.data.wires[d]?.last ?? []));
    for (const gate of found) this.data.gates[gate].feeds.forEach((earlier) => found.add(earlier));
    return found;
  }
}
