// Making elements. Every string becomes a text node or an attribute's value, and none is parsed as markup.

/** @typedef {Record<string, string | number>} Attributes */
/** @typedef {Node | string | null} Child */

/** An attribute that already has its value is left alone, which saves repainting its element.
 * @template {Element} Kind @param {Kind} node @param {Attributes} attributes @param {Child[]} children */
function filled(node, attributes, children = []) {
  for (const [name, value] of Object.entries(attributes)) {
    if (node.getAttribute(name) !== String(value)) node.setAttribute(name, String(value));
  }
  for (const child of children) if (child !== null) node.append(child);
  return node;
}

/** @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag @param {Attributes} attributes @param {Child[]} children */
function element(tag, attributes = {}, ...children) {
  return filled(document.createElement(tag), attributes, children);
}

/** @template {keyof SVGElementTagNameMap} Tag
 * @param {Tag} tag @param {Attributes} attributes @param {Child[]} children */
function shape(tag, attributes = {}, ...children) {
  return filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/** @param {Attributes} attributes @param {(event: MouseEvent) => void} action @param {Child[]} children */
function button(attributes, action, ...children) {
  const node = element("button", attributes, ...children);
  node.addEventListener("click", action);
  return node;
}

/** @param {string} id */
function byId(id) {
  return /** @type {HTMLElement} */ (document.getElementById(id));
}

/** @param {Facts} facts */
function factList(facts) {
  const rows = facts.flatMap(([label, text]) => [element("dt", {}, label), element("dd", {}, text)]);
  return element("dl", { class: "facts" }, ...rows);
}

/** @param {string} text */
function remark(text) {
  return element("p", { class: "muted" }, text);
}

/** @param {Point[]} points */
function pathThrough(points) {
  const pairs = points.map((point) => `${Math.round(10 * point[0]) / 10} ${Math.round(10 * point[1]) / 10}`);
  return points.length ? `M${pairs.join("L")}` : "";
}

/** A kind of line or box, as a class name.
 * @param {string} kind */
function classOf(kind) {
  return kind.replaceAll(" ", "-");
}
