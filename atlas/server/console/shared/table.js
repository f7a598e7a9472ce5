// Tables: of any cells, and of an answer's rows, a page at a time.

import { checkbox, h } from "./dom.js";
import { navigable } from "./keys.js";
import { inFull } from "./prefixes.js";
import { recall, remember } from "./storage.js";
import { compareKeys, shortAmong, sortKey, termText, termView } from "./terms.js";

const PAGE_ROWS = 100;

/** A title that starts with "#" makes its column one of numbers. */
export function table(titles, rows, rowClass = () => null) {
  const kind = (column) => ({ class: titles[column].startsWith("#") && "number" });
  const head = titles.map((title, column) => h("th", { scope: "col", ...kind(column) }, title.replace(/^#/, "")));
  const body = rows.map((cells, number) =>
    h("tr", { class: rowClass(number) }, cells.map((cell, column) => h("td", kind(column), cell))),
  );
  return h("div", { class: "scroll" }, h("table", {}, h("thead", {}, h("tr", {}, head)), h("tbody", {}, body)));
}

/**
 * For what `api.query` gives. `prefixes` are the query's own, and rows in `fresh` light up.
 * `view` keeps the page, the order and the filter when a live answer is drawn again.
 */
export function resultTable({ variables, rows }, { prefixes = [], fresh = new Set(), view = {} } = {}) {
  Object.assign(view, { start: 0, filter: "", order: null, place: [0, 0], ...view });
  const element = h("div", { class: "results", onprefixes: () => ((among = null), arrange()) });
  const body = h("div");
  const range = h("span", { class: "muted grow range", role: "status" });
  const turn = (text, step) => h("button", { type: "button", onclick: () => draw(step * PAGE_ROWS) }, text);
  const [previous, next] = [turn("Previous", -1), turn("Next", 1)];
  const filter = h("input", {
    type: "search",
    "aria-label": "Filter the rows",
    placeholder: "Filter",
    value: view.filter,
    oninput: () => (Object.assign(view, { filter: filter.value, start: 0 }), arrange()),
  });
  const full = checkbox("Full IRIs", { onchange: () => (remember("full", full.input.checked), arrange()) });
  const termOf = (row, name) => (Object.hasOwn(row, name) ? row[name] : undefined);
  let [among, short, chosen, focusTable] = [null, null, rows, null];

  /** Names are settled for the whole answer, so that one never means two things on two pages. */
  function arrange() {
    short = full.input.checked ? inFull : (among ??= shortAmong(rows.flatMap(Object.values), prefixes));
    const words = view.filter.toLowerCase().split(/\s+/).filter(Boolean);
    const texts = (row) => Object.values(row).map((term) => `${termText(term, short)} ${term.type === "uri" ? term.value : ""}`);
    const matches = (text) => words.every((word) => text.includes(word));
    chosen = words.length ? rows.filter((row) => matches(texts(row).join(" ").toLowerCase())) : rows;
    if (view.order) {
      const keyed = chosen.map((row) => [sortKey(termOf(row, view.order.name), short), row]);
      chosen = keyed.sort(([one], [other]) => view.order.sign * compareKeys(one, other)).map(([, row]) => row);
    }
    draw();
  }

  /** Ascending, then descending, and then as the answer came. */
  function sortBy(name) {
    const sign = view.order?.name === name ? view.order.sign : 0;
    Object.assign(view, { order: sign < 0 ? null : { name, sign: sign ? -1 : 1 }, start: 0 });
    arrange();
    focusTable();
  }

  function draw(move = 0) {
    const start = (view.start = view.start + move < chosen.length ? view.start + move : 0);
    const shown = chosen.slice(start, start + PAGE_ROWS);
    const cells = shown.map((row) => variables.map((name) => termView(termOf(row, name), { short })));
    body.replaceChildren(table(variables, cells, (number) => fresh.has(shown[number]) && "fresh"));
    for (const [column, head] of body.querySelectorAll("th").entries()) {
      const name = variables[column];
      if (view.order?.name === name) head.ariaSort = view.order.sign > 0 ? "ascending" : "descending";
      head.replaceChildren(h("button", { type: "button", class: "sort", onclick: () => sortBy(name) }, name));
    }
    focusTable = navigable(body.querySelector("table"), view.place);
    const [first, last, all] = [start + 1, start + shown.length, chosen.length].map((n) => n.toLocaleString("en"));
    const isPaged = chosen.length > PAGE_ROWS;
    range.textContent = isPaged ? `${first} to ${last} of ${all}` : chosen.length < rows.length ? `${all} shown` : "";
    previous.hidden = next.hidden = !isPaged;
    previous.disabled = start === 0;
    next.disabled = start + PAGE_ROWS >= chosen.length;
  }

  full.input.checked = recall("full", false);
  element.append(h("div", { class: "row bar pager" }, filter, full.element, range, previous, next), body);
  arrange();
  return element;
}

addEventListener("atlas:prefixes", () => {
  for (const results of document.querySelectorAll(".results")) results.dispatchEvent(new Event("prefixes"));
});
