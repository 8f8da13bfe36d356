// Builds the page's elements and formats its values.
// Strings always become text nodes, so nothing from a device is ever parsed as markup.

export const byId = (id) => document.getElementById(id);

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children.filter((child) => child !== null));
  return node;
}

export const html = (tag, attributes = {}, ...children) => filled(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// Gives `parent` these children. Unchanged nodes stay, so that a selection or a press in progress survives.
export function update(parent, children) {
  children.forEach((child, index) => {
    const old = parent.children[index];
    if (!old) parent.append(child);
    else if (old.isEqualNode(child)) return;
    else if (old.firstElementChild && old.cloneNode().isEqualNode(child.cloneNode()) && onlyElements(old, child)) {
      update(old, [...child.children]);
    } else old.replaceWith(child);
  });
  while (parent.children.length > children.length) parent.lastElementChild.remove();
}

const onlyElements = (...nodes) => nodes.every((node) => node.childNodes.length === node.children.length);

// Formats a number with that many decimals, and never as a negative zero.
export const fixed = (value, places) => (Number(value.toFixed(places)) + 0).toFixed(places);

export const kw = (value) => (value === null || value === undefined ? "–" : `${fixed(value, 1)} kW`);

const formats = new Map();

// Formats a weekday and time in the site's time zone, wherever the reader is.
export function local(time, timeZone) {
  if (!formats.has(timeZone)) {
    formats.set(timeZone, new Intl.DateTimeFormat("en-GB", { timeZone, weekday: "short", hour: "2-digit", minute: "2-digit" }));
  }
  return formats.get(timeZone).format(new Date(time));
}
