// Chosen values, as they are shown beside a picker.

import { h } from "./dom.js";
import { termView, uri } from "./terms.js";

export function valueView(term, short) {
  if (term.type === "variable") return h("var", {}, term.value);
  const view = termView(term, { link: false, short });
  return term.type === "literal" && !term.datatype ? h("q", {}, view) : view;
}

/** The members of a union, each with a button that removes it. `list` holds IRIs or terms. */
export function chips(list, short, onChange) {
  return list.map((each, place) => {
    const term = typeof each === "string" ? uri(each) : each;
    const remove = () => (list.splice(place, 1), onChange());
    const button = h("button", { type: "button", "aria-label": `Remove ${term.value}`, onclick: remove }, "×");
    return h("span", { class: "chip" }, valueView(term, short), button);
  });
}
