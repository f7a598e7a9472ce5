// Showing SPARQL JSON terms. An IRI links to its page in the console, never to the IRI itself.

import { encode } from "./api.js";
import { h } from "./dom.js";
import { languageOf, partsOf } from "./ntriples.js";
import { shorten, shortenAmong } from "./prefixes.js";

const MAX_LITERAL = 240;
const BLANK_LETTERS = 8;
// The forms in which Turtle writes a value with neither quotes nor a datatype.
const BARE = { integer: /^[+-]?\d+$/, decimal: /^[+-]?\d*\.\d+$/, double: /^[+-]?[\d.]+[eE][+-]?\d+$/, boolean: /^(true|false)$/ };
const XSD = "http://www.w3.org/2001/XMLSchema#";

export const uri = (value) => ({ type: "uri", value });

export function resourceLink(term) {
  return `#/resource?${encode(term.type === "uri" ? { iri: term.value } : { blank: term.value })}`;
}

/** A `short` for terms that are shown together, under which one name stands for one of them. */
export function shortAmong(whole, own = []) {
  const leaves = (term) => (term?.type === "triple" ? partsOf(term).flatMap(leaves) : [term]);
  const terms = whole.flatMap(leaves);
  const values = (type) => terms.filter((term) => term?.type === type).map((term) => term.value);
  const short = shortenAmong([...values("uri"), ...terms.flatMap((term) => term?.datatype ?? [])], own);
  const labels = new Set(values("bnode"));
  short.cutsBlanks = new Set(Array.from(labels, (label) => label.slice(-BLANK_LETTERS))).size === labels.size;
  return short;
}

export function termText(term, short = shorten) {
  if (term.type === "bnode") return `_:${short.cutsBlanks ? term.value.slice(-BLANK_LETTERS) : term.value}`;
  if (term.type === "triple") return `<<( ${partsOf(term).map((part) => termText(part, short)).join(" ")} )>>`;
  if (term.type !== "uri") return term.value;
  const { prefix, local } = short(term.value);
  return prefix + local;
}

export function termView(term, { link = true, short = shorten } = {}) {
  if (!term) return "";
  if (term.type === "triple") {
    const sign = (text) => h("span", { class: "quote" }, text);
    return h("span", { class: "term triple" }, sign("<<( "), partsOf(term).flatMap((part) => [termView(part, { link, short }), " "]), sign(")>>"));
  }
  if (term.type !== "uri" && term.type !== "bnode") return literalView(term, short);
  const attributes = { class: `term ${term.type}`, title: term.value, href: link && resourceLink(term) };
  if (term.type === "bnode") return h(link ? "a" : "span", attributes, termText(term, short));
  const { prefix, local } = short(term.value);
  return h(link ? "a" : "span", attributes, prefix && h("span", { class: "prefix" }, prefix), local);
}

export function isBare({ value, datatype }) {
  const name = datatype?.startsWith(XSD) && datatype.slice(XSD.length);
  return Object.hasOwn(BARE, name) && BARE[name].test(value);
}

function literalView(term, short) {
  const [{ value, datatype }, language] = [term, languageOf(term)];
  if (isBare(term) && value.length <= MAX_LITERAL) return h("span", { class: "term literal bare", title: datatype }, value);
  const tag = language ? `@${language}` : datatype && datatype !== `${XSD}string` && termText(uri(datatype), short);
  const quote = () => h("span", { class: "quote" }, '"');
  const text = h("span", { dir: term["its:dir"] }, value);
  const view = h("span", { class: /^\S{0,32}$/.test(value) ? "term literal brief" : "term literal", title: datatype }, quote(), text, quote(), tag ? h("span", { class: "tag" }, tag) : null);
  if (value.length > MAX_LITERAL) view.append(opener(text, value));
  return view;
}

/** The button that switches a long literal between its beginning and the whole of it. */
function opener(text, value) {
  const button = h("button", { type: "button", class: "more", onclick: () => show(button.ariaExpanded !== "true") });
  function show(whole) {
    text.textContent = whole ? value : `${value.slice(0, MAX_LITERAL).toWellFormed()}…`;
    button.ariaExpanded = String(whole);
    button.textContent = whole ? "Show less" : `Show all ${value.length.toLocaleString("en")} characters`;
  }
  show(false);
  return button;
}

const NUMERIC = /XMLSchema#(decimal|double|float|\w*[iI]nteger|\w*([lL]ong|[iI]nt|[sS]hort|[bB]yte))$/;
const collator = new Intl.Collator("en", { numeric: true });

/** What `compareKeys` orders: the unbound, then resources, numbers, times and texts. */
export function sortKey(term, short) {
  if (!term) return [0, 0];
  if (term.type !== "literal") return [1, termText(term, short)];
  const number = NUMERIC.test(term.datatype) ? Number(term.value.replace("INF", "Infinity")) : NaN;
  if (!Number.isNaN(number)) return [2, number];
  const time = /XMLSchema#date/.test(term.datatype) ? Date.parse(term.value) : NaN;
  return Number.isNaN(time) ? [4, term.value] : [3, time];
}

export function compareKeys([kind, one], [otherKind, other]) {
  return kind - otherKind || (typeof one === "string" ? collator.compare(one, other) : Math.sign(one - other) || 0);
}
