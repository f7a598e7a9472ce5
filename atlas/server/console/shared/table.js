// Tables: of any cells, and of an answer's rows, a page at a time.

import { h } from "./dom.js";
import { shortAmong, termView } from "./terms.js";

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

/** For what `api.query` gives. Rows in `fresh` light up; `view` keeps the page across redrawings. */
export function resultTable({ variables, rows }, { fresh = new Set(), view = { start: 0 } } = {}) {
  const element = h("div", { class: "results", onprefixes: () => draw() });
  const body = h("div");
  const range = h("span", { class: "muted grow" });
  const turn = (text, step) => h("button", { type: "button", onclick: () => draw(step * PAGE_ROWS) }, text);
  const [previous, next] = [turn("Previous", -1), turn("Next", 1)];

  function draw(move = 0) {
    const start = (view.start = view.start + move < rows.length ? view.start + move : 0);
    const shown = rows.slice(start, start + PAGE_ROWS);
    const short = shortAmong(shown.flatMap(Object.values));
    const cell = (row, name) => Object.hasOwn(row, name) && termView(row[name], { short });
    const cells = shown.map((row) => variables.map((name) => cell(row, name)));
    body.replaceChildren(table(variables, cells, (number) => fresh.has(shown[number]) && "fresh"));
    const [first, last, all] = [start + 1, start + shown.length, rows.length].map((n) => n.toLocaleString("en"));
    range.textContent = `${first} to ${last} of ${all}`;
    previous.disabled = start === 0;
    next.disabled = start + PAGE_ROWS >= rows.length;
  }

  draw();
  element.append(body);
  if (rows.length > PAGE_ROWS) element.append(h("div", { class: "row bar pager" }, range, previous, next));
  return element;
}

addEventListener("atlas:prefixes", () => {
  for (const results of document.querySelectorAll(".results")) results.dispatchEvent(new Event("prefixes"));
});
