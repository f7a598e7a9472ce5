// The lists that the editor offers. A `place` is a point in the query, as parameters of /suggest.

import { suggested as fetchSuggestions } from "../shared/resources.js";
import { picker } from "../shared/picker.js";
import { expand } from "../shared/prefixes.js";
import { uri } from "../shared/terms.js";
import { XSD } from "./model.js";

const ORDERS = { rank: "Most linked", asc: "A to Z", desc: "Z to A" };
const FORMS = [
  ["integer", /^[+-]?\d+$/, "number"],
  ["decimal", /^[+-]?\d*\.\d+$/, "number"],
  ["double", /^[+-]?\d+(\.\d+)?e[+-]?\d+$/i, "number"],
  ["date", /^\d{4}-\d\d-\d\d(Z|[+-]\d\d:\d\d)?$/, "date"],
  ["dateTime", /^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:\d\d)?$/, "date and time"],
  ["boolean", /^(true|false)$/, "boolean"],
];

/** The place of a node's own restrictions: an identifier or a type says more than the path that led to it. */
export function placeOf(node, reached) {
  if (node.is.length) return { graph: reached.graph, subject: node.is, path: [] };
  return node.any.length ? { graph: reached.graph, type: node.any, path: [] } : reached;
}

export function along(place, { properties, reverse }) {
  return { ...place, path: [...place.path, (reverse ? "^" : "") + (properties.join("|") || "*")] };
}

/** A picker of what /suggest lists. */
export function suggested(label, placeholder, parameters, onPick, extras = typedIri) {
  async function load(asked, signal) {
    const items = await fetchSuggestions({ ...parameters, ...asked }, signal);
    // A query cannot name a blank node, but leaving it out would upset the paging.
    return items.map((item) => (item.term.type === "bnode" ? { ...item, hint: "has no name to ask by" } : item));
  }
  const picked = (item) => (item.term?.type === "bnode" ? made.set(null) : onPick(item));
  const made = picker({ label, placeholder, load, onPick: picked, extras, orders: ORDERS });
  return made;
}

export function typedIri(search) {
  const address = expand(search) ?? search.replace(/^<(.*)>$/, "$1");
  return /^(\w[\w+.-]*:\/\/|urn:|mailto:)[^\s<>"{}|\\^`]+$/.test(address) ? [{ term: uri(address), hint: "as typed" }] : [];
}

/** What the typed text could mean as a value, the likeliest first. */
export function typedValues(search, variables, isText) {
  const asVariables = variables
    .filter((name) => search && `?${name}`.toLowerCase().startsWith(search.toLowerCase()))
    .map((name) => ({ label: `?${name}`, hint: "variable", variable: name }));
  if (!search) return [];
  const literal = (hint, value, more) => ({ term: { type: "literal", value, ...more }, hint });
  const [, quoted, language, datatype] = search.match(/^"(.*)"(?:@([a-z]+(?:-[a-z\d]+)*)|\^\^(\S+))$/i) ?? [];
  const [named] = datatype ? typedIri(datatype) : [];
  const forms = isText ? [] : FORMS.filter(([, form]) => form.test(search));
  return [
    ...asVariables,
    ...(language ? [literal("text", quoted, { "xml:lang": language })] : []),
    ...(named ? [literal("typed value", quoted, { datatype: named.term.value })] : []),
    ...forms.map(([name, , hint]) => literal(hint, search, { datatype: XSD + name })),
    ...(isText ? [] : typedIri(search)),
    literal("text", search),
  ];
}

export const valueOf = (item) => item.term ?? { type: "variable", value: item.variable };
