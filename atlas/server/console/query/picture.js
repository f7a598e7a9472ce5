// The statements of a CONSTRUCT or DESCRIBE, drawn as a graph.

import { counted, h } from "../shared/dom.js";
import { graphView } from "../shared/graph.js";
import { toNTriples } from "../shared/ntriples.js";
import { isBare, resourceLink, shortAmong, termText } from "../shared/terms.js";

const [MAX_STATEMENTS, MAX_TITLE] = [150, 500];

export function pictureView(rows, prefixes) {
  const drawn = rows.slice(0, MAX_STATEMENTS);
  const short = shortAmong(rows.flatMap(Object.values), prefixes);
  const [nodes, places] = [[], new Map()];

  /** Each literal has a box of its own, so that equal values do not pull strangers together. */
  function place(term) {
    const isValue = term.type === "literal" || term.type === "triple";
    const key = isValue ? nodes.length : toNTriples(term);
    if (!places.has(key)) {
      const text = term.type === "literal" && !isBare(term) ? `"${term.value.slice(0, 26)}${term.value.length > 26 ? "…" : '"'}` : termText(term, short);
      const node = { text, title: toNTriples(term).slice(0, MAX_TITLE) };
      places.set(key, nodes.push(term.type === "uri" || term.type === "bnode" ? { ...node, href: resourceLink(term) } : { ...node, kind: "value" }) - 1);
    }
    return places.get(key);
  }

  const edges = drawn.map(({ subject, predicate, object }) => ({ from: place(subject), to: place(object), text: termText(predicate, short), title: predicate.value }));
  const note = rows.length > drawn.length && h("p", { class: "bar muted" }, `The first ${drawn.length} of ${counted(rows.length, "statement")} are drawn.`);
  return h("div", {}, note, h("div", { class: "scroll canvas", tabindex: 0 }, graphView(nodes, edges, "The statements as a graph; they are also listed under Answer")));
}
