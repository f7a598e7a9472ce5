// Showing SPARQL JSON terms. An IRI links to its page in the console, never to the IRI itself.

import { encode } from "./api.js";
import { h } from "./dom.js";
import { shorten, shortenAmong } from "./prefixes.js";

const MAX_LITERAL = 2000;
const UNMARKED = /XMLSchema#(string|integer|decimal|double|boolean)$/;

export const uri = (value) => ({ type: "uri", value });

export function resourceLink(term) {
  return `#/resource?${encode(term.type === "uri" ? { iri: term.value } : { blank: term.value })}`;
}

/** A `short` for terms that are shown together. */
export function shortAmong(terms) {
  return shortenAmong(terms.filter((term) => term?.type === "uri").map((term) => term.value));
}

export function termText(term, short = shorten) {
  if (term.type !== "uri") return term.type === "bnode" ? `_:${term.value}` : term.value;
  const { prefix, local } = short(term.value);
  return prefix + local;
}

export function termView(term, { link = true, short = shorten } = {}) {
  if (!term) return "";
  if (term.type !== "uri" && term.type !== "bnode") return literalView(term);
  const attributes = { class: `term ${term.type}`, title: term.value, href: link && resourceLink(term) };
  if (term.type === "bnode") return h(link ? "a" : "span", attributes, `_:${term.value.slice(0, 9)}`);
  const { prefix, local } = short(term.value);
  return h(link ? "a" : "span", attributes, prefix && h("span", { class: "prefix" }, prefix), local);
}

function literalView({ value, datatype, "xml:lang": language }) {
  const tag = language ? `@${language}` : datatype && !UNMARKED.test(datatype) && shorten(datatype).local;
  const text = value.length > MAX_LITERAL ? `${value.slice(0, MAX_LITERAL)}…` : value;
  return h("span", { class: "term literal", title: datatype }, text, tag ? h("span", { class: "tag" }, tag) : null);
}
