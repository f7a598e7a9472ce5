// A row of cards that each show one figure.

import { h } from "./dom.js";

export function tile(title, value, note, kind = "") {
  return h("div", { class: "card tile" }, h("h2", {}, title), h("strong", { class: kind }, value), h("p", {}, note));
}

export const tiles = (...all) => h("div", { class: "tiles" }, all);

export const figure = (number) => number?.toLocaleString("en") ?? "–";

/** A bar that is filled to a share from 0 to 1. */
export const meter = (share) => h("span", { class: "meter" }, h("span", { style: { width: `${100 * share}%` } }));

/** A card with a title bar, at whose right the `extras` stand. */
export function section(title, extras, ...content) {
  return h("div", { class: "card flush" }, h("div", { class: "row bar" }, h("h2", { class: "grow" }, title), extras), content);
}
