// Builds and updates elements. A string always becomes a text node, never markup.

const SVG_TAGS = new Set(["svg", "polyline", "polygon", "path"]);

export const byId = (id) => document.getElementById(id);

const nodes = (children) =>
  children
    .flat(Infinity)
    .filter((child) => child != null && child !== false && child !== "")
    .map((child) => (child instanceof Node ? child : document.createTextNode(child)));

/** `el("p.muted", {title}, "text", child)`. Attributes are optional; what is null or false is left out. */
export function el(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = SVG_TAGS.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  element.classList.add(...classes.filter(Boolean));
  const attributes = children[0]?.constructor === Object ? children.shift() : {};
  for (const [name, value] of Object.entries(attributes)) {
    if (value != null && value !== false) element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...nodes(children));
  return element;
}

/**
 * Gives `parent` these children, and touches only what differs, so that focus, selected text and open `details`
 * outlast an update. An element with a `data-key` is matched by it, and any other node by its place.
 */
export function patch(parent, ...children) {
  const wanted = nodes(children);
  const identity = (node) => `${node.nodeName} ${node.dataset?.key ?? ""}`;
  const spare = [...parent.childNodes];
  const placed = wanted.map((fresh) => {
    const index = spare.findIndex((node) => identity(node) === identity(fresh));
    return index < 0 ? fresh : update(spare.splice(index, 1)[0], fresh);
  });
  spare.forEach((node) => node.remove());
  placed.forEach((node, index) => {
    if (parent.childNodes[index] !== node) parent.insertBefore(node, parent.childNodes[index] ?? null);
  });
}

function update(node, fresh) {
  if (node.nodeType === Node.TEXT_NODE) {
    if (node.data !== fresh.data) node.data = fresh.data;
    return node;
  }
  for (const name of node.getAttributeNames()) {
    if (!fresh.hasAttribute(name) && name !== "open") node.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (node.getAttribute(name) !== value) node.setAttribute(name, value);
  }
  patch(node, [...fresh.childNodes]);
  return node;
}

/** Calls `handler` with the `data-` attributes of whatever is clicked that has this `data-action`. */
export function onAction(action, handler) {
  document.addEventListener("click", ({ target }) => {
    const source = target.closest("[data-action]");
    if (source?.dataset.action === action) handler(source.dataset);
  });
}

/** What a card shows in place of its content. */
export const notice = (title, detail, level = "") =>
  el(`p.empty.${level}`, el("strong", title), detail && el("span", detail));

/** A table's head. A title that begins with `>` is that of numbers. */
export const head = (...titles) =>
  el("thead", el("tr", titles.map((title) => el(title[0] === ">" ? "th.number" : "th", title.replace(/^>/, "")))));
