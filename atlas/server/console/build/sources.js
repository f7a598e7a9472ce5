// The graphs that the query reads.

import { query } from "../shared/api.js";
import { chips } from "../shared/chips.js";
import { h } from "../shared/dom.js";
import { picker } from "../shared/picker.js";
import { shortenAmong } from "../shared/prefixes.js";
import { typedIri } from "./choices.js";

const GRAPHS = `SELECT ?g { GRAPH ?g {} FILTER(isIRI(?g) && CONTAINS(LCASE(STR(?g)), LCASE(?search))) } ORDER BY ?g`;

async function load({ search, limit, offset }, signal) {
  const { rows } = await query(`${GRAPHS} LIMIT ${limit} OFFSET ${offset}`, { $search: JSON.stringify(search) }, signal);
  return rows.map(({ g }) => ({ term: g, hint: g.value.startsWith("atlas://local/mashups/") ? "saved query" : g.value }));
}

/** A typed URL is a source too: the node loads it when the query first runs. */
const typedUrl = (search) => typedIri(search).map((item) => (/^https?:/.test(item.term.value) ? { ...item, hint: "load from the web" } : item));

/** Returns `{ element, show(graphs) }`. It edits the list in place. */
export function sources(onChange) {
  const chosen = h("span", { class: "chosen" });
  let graphs = [];

  function onPick({ term }) {
    if (!graphs.includes(term.value)) graphs.push(term.value);
    update();
  }

  function update() {
    show(graphs);
    box.input.focus();
    onChange();
  }

  function show(list) {
    graphs = list;
    box.set(null);
    box.input.placeholder = graphs.length ? "and…" : "All graphs, or paste a URL";
    chosen.replaceChildren(...chips(graphs, shortenAmong(graphs), update));
  }

  const box = picker({ label: "Source", load, extras: typedUrl, onPick });
  return { element: h("div", { class: "row bar" }, h("h2", {}, "From"), chosen, box.element), show };
}
