// Exact answers, by belief propagation on the tree of sites (qtnvi/network/sites.py) joined to its conjugate.
//
//         │ axis 0: the parent         A message is a matrix on one axis of a site, with the ket's index first.
//         A── axis 1: the leg          It is all that lies on the site's side of that axis, contracted.
//        / \                           The sites are isometries, so a subtree with no pin sends the identity,
//   axes 2, 3, ...: the children       which is written null. A pin at x sends phi(x) phi(x)^T down its leg.

const [PARENT, LEG, FIRST_CHILD] = [0, 1, 2];
/** Of a pin's density, against the most that any state could have there. Below it single precision is noise. */
const LEAST_DENSITY = 1e-8;

/** @implements {Source} */
class SiteTree {
  lack = "the density is zero there, or nearly so";

  /** @param {NetworkData} data @param {Domain[]} domains */
  constructor(data, domains) {
    const maps = new Maps(data.maps);
    const tables = remembered((/** @type {number} */ number) => new BasisTable(data.tables[number], data.rule));
    this.wire = remembered((/** @type {number} */ d) => {
      const [{ table, combinations }, domain] = [data.wires[d], domains[d]];
      if (domain instanceof Values) return new DiscreteWire(combinations, domain);
      return new Wire(tables(table ?? 0), combinations, maps, d, domain);
    });
    this.sites = data.sites.map(({ re, im, ...site }) => ({
      ...site,
      array: { re: unpacked(re), im: im === null ? null : unpacked(im) },
      parent: -1,
      axisInParent: -1,
    }));
    /** @type {number[]} */
    this.siteOf = [];
    this.sites.forEach(({ variable, children }, parent) => {
      if (variable !== null) this.siteOf[variable] = parent;
      children.forEach((child, i) => Object.assign(this.sites[child], { parent, axisInParent: FIRST_CHILD + i }));
    });
  }

  /** A site, and those above it up to the root.
   * @param {number} site */
  ancestry(site) {
    const found = [];
    for (; site >= 0; site = this.sites[site].parent) found.push(site);
    return found;
  }

  /** The way from one variable's leg to another's.
   * @param {number} from @param {number} to @returns {Passage[]} */
  way(from, to) {
    const [up, down] = [from, to].map((d) => this.ancestry(this.siteOf[d]));
    while (up.length > 1 && up.at(-2) === down.at(-2)) {
      up.pop();
      down.pop();
    }
    const sites = [...up, ...down.reverse().slice(1)];
    const towards = (/** @type {number} */ site, /** @type {number | undefined} */ other) => {
      if (other === undefined) return LEG;
      return this.sites[site].parent === other ? PARENT : this.sites[other].axisInParent;
    };
    return sites.map((site, i) => ({ site, entry: towards(site, sites[i - 1]), exit: towards(site, sites[i + 1]) }));
  }

  /** @param {Pins} pins */
  given(pins) {
    const messages = new Messages(this, pins);
    for (const [d, x] of pins) {
      const vector = this.wire(d).at(x);
      if (!(quadraticForms(messages.onWire(d), vector)[0] > LEAST_DENSITY * dot(vector, vector))) return null;
    }
    return messages;
  }
}

/** @implements {Answers} */
class Messages {
  note = "Exact: the page contracts the network itself.";
  isRough = false;
  noise = 0;

  /** Sends every message up. Those down are sent when they are wanted.
   * @param {SiteTree} tree @param {Pins} pins */
  constructor(tree, pins) {
    this.tree = tree;
    /** For each site, the message that has come in along each axis.
     * @type {(Complex | null)[][]} */
    this.received = tree.sites.map(({ shape }) => shape.map(() => null));
    for (const [d, x] of pins) this.received[tree.siteOf[d]][LEG] = outer(tree.wire(d).at(x));
    for (let site = tree.sites.length - 1; site > 0; site--) {
      const { parent, axisInParent } = tree.sites[site];
      if (this.received[site].some(Boolean)) this.received[parent][axisInParent] = this.sent(site, PARENT);
    }
    this.marginal = remembered((/** @type {number} */ d) => tree.wire(d).distribution(this.onWire(d)));
  }

  /** A site's ket, with the messages on all but some of its axes.
   * @param {number} site @param {number[]} open */
  dressed(site, open) {
    const { array, shape } = this.tree.sites[site];
    /** @type {Complex} */
    let ket = array;
    this.received[site].forEach((message, axis) => {
      if (message && !open.includes(axis)) ket = applied(ket, shape, axis, message);
    });
    return ket;
  }

  /** @param {number} site @param {number} axis */
  sent(site, axis) {
    const { array, shape } = this.tree.sites[site];
    const message = reduced(this.dressed(site, [axis]), array, shape, axis);
    normalise([message]);
    return message;
  }

  /** Send the messages down as far as a site.
   * @param {number} site */
  reach(site) {
    const { sites } = this.tree;
    const pending = [];
    for (; site > 0 && !this.received[site][PARENT]; site = sites[site].parent) pending.push(site);
    for (const each of pending.reverse()) {
      this.received[each][PARENT] = this.sent(sites[each].parent, sites[each].axisInParent);
    }
  }

  /** A wire's density matrix given the other pins. Real bases see only its real part.
   * @param {number} d */
  onWire(d) {
    this.reach(this.tree.siteOf[d]);
    return this.sent(this.tree.siteOf[d], LEG).re;
  }

  /** Pins the first variable at each of its points in turn, and carries those messages to the second.
   * @param {Side[]} sides */
  joint([across, up]) {
    const [{ tree }, first, second, size] = [this, across.variable, up.variable, across.points.length];
    let carried = Array.from(across.points, (x) => outer(tree.wire(first).at(x)));
    for (const { site, entry, exit } of tree.way(first, second)) {
      const { array, shape } = tree.sites[site];
      if (entry !== PARENT && exit !== PARENT) this.reach(site);
      const ket = this.dressed(site, [entry, exit]);
      carried = carried.map((message) => reduced(applied(ket, shape, entry, message), array, shape, exit));
      normalise(carried);
    }
    const rows = Float64Array.from(Array.from(up.points, (y) => [...tree.wire(second).at(y)]).flat());
    const density = new Float64Array(size * up.points.length);
    carried.forEach(({ re }, column) => {
      quadraticForms(re, rows).forEach((value, row) => (density[row * size + column] = value));
    });
    return density;
  }
}
