// Builds elements. Strings always become text, so nothing that a DSP or a publisher wrote is read as markup.

/** @typedef {Node | string | null | undefined | false} Child */

/**
 * @template {keyof HTMLElementTagNameMap} Name
 * @param {Name} name
 * @param {string | Record<string, string>} attributes A string is the class.
 * @param {...Child} children
 */
export function element(name, attributes, ...children) {
  return fill(document.createElement(name), attributes, children);
}

/**
 * @param {keyof SVGElementTagNameMap} name
 * @param {Record<string, string>} attributes
 * @param {...Child} children
 */
export function svgElement(name, attributes, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", name), attributes, children);
}

/**
 * @template {Element} Built
 * @param {Built} node
 * @param {string | Record<string, string>} attributes
 * @param {Child[]} children
 */
function fill(node, attributes, children) {
  const named = typeof attributes === "string" ? { class: attributes } : attributes;
  for (const [name, value] of Object.entries(named)) if (value) node.setAttribute(name, value);
  for (const child of children) if (child) node.append(child);
  return node;
}

/**
 * Sets custom properties as percentages. The page's security policy forbids style attributes, but not this.
 * @param {HTMLElement} node
 * @param {Record<string, number>} shares Each from 0 to 1.
 */
export function withShares(node, shares) {
  for (const [name, share] of Object.entries(shares)) node.style.setProperty(`--${name}`, `${share * 100}%`);
  return node;
}

/**
 * An element that index.html is known to hold.
 * @template {HTMLElement} Found
 * @param {string} id
 * @param {new () => Found} type
 * @returns {Found}
 */
export function byId(id, type) {
  const node = document.getElementById(id);
  if (node instanceof type) return node;
  throw new Error(`the page has no ${type.name} with the id ${id}`);
}

/**
 * @param {string} title
 * @param {string} advice
 */
export function emptyState(title, advice) {
  return element("div", "empty", element("strong", "", title), element("p", "", advice));
}

/**
 * A term and its value, for a `dl`.
 * @param {string} term
 * @param {Child} value
 */
export function fact(term, value) {
  return element("div", "", element("dt", "", term), element("dd", "", value));
}
