// Builds elements. A string always becomes a text node, so no name can turn into markup.

/** @param {Element} element @param {Attributes} attributes @param {Child[]} children */
function build(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  for (const child of children) if (child) element.append(child);
  return element;
}

/** @param {string} tag @param {Attributes} attributes @param {Child[]} children */
export function html(tag, attributes, ...children) {
  return build(document.createElement(tag), attributes, children);
}

/** @param {string} tag @param {Attributes} attributes @param {Child[]} children */
export function svg(tag, attributes, ...children) {
  return build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/** @param {string} id */
export function byId(id) {
  const element = document.getElementById(id);
  if (!element) throw new Error(`index.html has no #${id}`);
  return element;
}

/**
 * Changes only what differs, so that selections, focus and scrolling survive each refresh.
 * @param {string} id @param {Child[]} children
 */
export function fill(id, ...children) {
  patch(byId(id), html("div", {}, ...children));
}

/** @param {Element} old @param {Element} fresh */
function patch(old, fresh) {
  const [had, wanted] = [[...old.childNodes], [...fresh.childNodes]];
  wanted.forEach((node, index) => {
    const held = had[index];
    if (!held) {
      old.append(node);
    } else if (held instanceof Element && node instanceof Element && held.tagName === node.tagName) {
      held.getAttributeNames().filter((name) => !node.hasAttribute(name)).forEach((name) => held.removeAttribute(name));
      for (const { name, value } of node.attributes) {
        if (held.getAttribute(name) !== value) held.setAttribute(name, value);
      }
      patch(held, node);
    } else if (!held.isEqualNode(node)) {
      held.replaceWith(node);
    }
  });
  had.slice(wanted.length).forEach((node) => node.remove());
}

/**
 * The class that gives an element a path's colour.
 * @param {number | null} path
 */
export function colour(path) {
  return path === null ? "nowhere" : `c${path % 8}`;
}

/**
 * A path's number, on its colour.
 * @param {number | null} path
 */
export function badge(path) {
  return html("span", { class: `badge ${colour(path)}` }, path === null ? "–" : String(path));
}

/** @param {"good" | "warn" | "bad" | "plain"} tone @param {string} text */
export function state(tone, text) {
  return html("span", { class: `state ${tone}` }, text);
}

/**
 * A label and its value.
 * @param {string} label @param {string} value
 */
export function fact(label, value) {
  return html("span", { class: "fact" }, `${label} `, html("b", {}, value));
}

/**
 * A heading that ends in `#` is that of a column of figures.
 * @param {string[]} headings @param {{attributes: Attributes, cells: Child[]}[]} rows
 */
export function table(headings, rows) {
  /** @param {number} column */
  const align = (column) => ({ class: headings[column].endsWith("#") ? "figure" : "" });
  const head = headings.map((heading, column) => html("th", align(column), heading.replace(/#$/, "")));
  const body = rows.map((row) => html("tr", row.attributes, ...row.cells.map((cell, i) => html("td", align(i), cell))));
  return html("table", {}, html("thead", {}, html("tr", {}, ...head)), html("tbody", {}, ...body));
}
