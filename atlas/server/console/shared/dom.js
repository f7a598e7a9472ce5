// Making elements. Text only ever becomes a text node, so stored data cannot become markup.

const PROPERTIES = new Set(["value", "checked", "selected"]);

function fill(element, attributes, children) {
  element.append(...children.flat(Infinity).filter((child) => child != null && child !== false));
  for (const [name, value] of Object.entries(attributes)) {
    if (value == null || value === false) continue;
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (name === "style") Object.assign(element.style, value);
    else if (PROPERTIES.has(name)) element[name] = value;
    else element.setAttribute(name, value === true ? "" : value);
  }
  return element;
}

/** `h("a", { href, onclick }, "text", child)`. Attributes and children that are null or false are left out. */
export function h(tag, attributes = {}, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

export function svg(tag, attributes = {}, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

let lastId = 0;
export const newId = () => `id-${++lastId}`;

/** A control under its label. The control may be a wrapper, such as a picker's element. */
export function field(label, control, hint) {
  const labelled = control.querySelector("input") ?? control;
  labelled.id ||= newId();
  return h("div", { class: "field" }, h("label", { for: labelled.id }, label), control, hint && h("small", {}, hint));
}

/** `choices` maps each value to its text. */
export function select(choices, value, attributes = {}) {
  const options = Object.entries(choices).map(([each, text]) => h("option", { value: each }, text));
  return h("select", { ...attributes, value }, options);
}

export function checkbox(label, attributes = {}) {
  const input = h("input", { type: "checkbox", ...attributes });
  return { input, element: h("label", { class: "check" }, input, label) };
}

export function heading(title, subtitle) {
  return h("div", { class: "heading" }, h("h1", {}, title), h("p", {}, subtitle));
}

/** Loads a page's own styles: `await stylesheet(import.meta.resolve("./page.css"))`. */
export function stylesheet(href) {
  return new Promise((done) => {
    document.head.append(h("link", { rel: "stylesheet", href, onload: done, onerror: done }));
  });
}

/** "1 row", "1,200 rows". */
export function counted(number, one, many = `${one}s`) {
  return `${number.toLocaleString("en")} ${number === 1 ? one : many}`;
}

export function duration(milliseconds) {
  if (milliseconds >= 1000) return `${(milliseconds / 1000).toFixed(1)} s`;
  return `${milliseconds.toFixed(milliseconds < 10 ? 1 : 0)} ms`;
}

export function size(bytes) {
  const power = Math.min(3, Math.floor(Math.log2(bytes || 1) / 10));
  return power ? `${(bytes / 1024 ** power).toFixed(1)} ${" KMG"[power]}B` : counted(bytes, "byte");
}
