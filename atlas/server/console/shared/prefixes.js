// Short names for IRIs: by a known prefix, or else by the IRI's last telling part, as MashQL does.

import { recall, remember } from "./storage.js";

const COMMON = [
  ["rdf", "http://www.w3.org/1999/02/22-rdf-syntax-ns#"],
  ["rdfs", "http://www.w3.org/2000/01/rdf-schema#"],
  ["xsd", "http://www.w3.org/2001/XMLSchema#"],
  ["owl", "http://www.w3.org/2002/07/owl#"],
  ["skos", "http://www.w3.org/2004/02/skos/core#"],
  ["foaf", "http://xmlns.com/foaf/0.1/"],
  ["dc", "http://purl.org/dc/elements/1.1/"],
  ["dcterms", "http://purl.org/dc/terms/"],
  ["schema", "https://schema.org/"],
  ["sh", "http://www.w3.org/ns/shacl#"],
  ["text", "http://jena.apache.org/text#"],
];

let prefixes = recall("prefixes", COMMON);

export const prefixesText = () => prefixes.map(([name, namespace]) => `${name}: ${namespace}`).join("\n");

/** Takes lines such as `ex: http://example.org/`, also in their SPARQL and Turtle spellings. */
export function setPrefixes(text) {
  const read = [];
  for (const [number, line] of text.split("\n").entries()) {
    const found = line.trim().match(/^(?:@?prefix\s+)?([\p{L}\d_.-]*)(?::\s*|\s+)<?(\w[\w+.-]*:[^\s<>]*)>?\s*\.?$/iu);
    if (found) read.push([found[1], found[2]]);
    else if (line.trim()) throw new Error(`Line ${number + 1} should look like “ex: http://example.org/”.`);
  }
  remember("prefixes", (prefixes = read));
  dispatchEvent(new Event("atlas:prefixes"));
}

/** The IRI that `name:local` stands for, or null. */
export function expand(text) {
  const known = prefixes.find(([name]) => text.startsWith(`${name}:`));
  return known ? known[1] + text.slice(known[0].length + 1) : null;
}

/** The prefixes of the settings, as `[name, namespace]`. */
export const knownPrefixes = () => prefixes;

/** `{ prefix, local }`, where `prefix` is "name:" or "". A query's `own` prefixes outrank those of the settings. */
export function shorten(iri, own = []) {
  const usable = [...own, ...prefixes.filter(([name]) => !own.some(([taken]) => taken === name))];
  const [known] = usable
    .filter(([, namespace]) => iri.length > namespace.length && iri.startsWith(namespace))
    .sort((a, b) => b[1].length - a[1].length);
  if (known) return { prefix: `${known[0]}:`, local: iri.slice(known[1].length) };
  const starts = Array.from(iri.matchAll(/[#/]+/g), (found) => found.index + found[0].length);
  const local = starts.map((start) => iri.slice(start)).findLast((tail) => /^\p{L}.{2}/u.test(tail));
  return { prefix: "", local: local ?? iri };
}

export const inFull = (iri) => ({ prefix: "", local: iri });

/** Where the word begins in which some texts first differ. */
function firstDifference([first, ...others]) {
  let length = first.length;
  for (const other of others) while (!other.startsWith(first.slice(0, length))) length--;
  return first.slice(0, length).search(/[\p{L}\d_-]*$/u);
}

/** A `shorten` under which no two of the IRIs look alike. Those that would are shown from where they differ. */
export function shortenAmong(iris, own = []) {
  const names = new Map(Array.from(new Set(iris), (iri) => [iri, shorten(iri, own)]));
  const alike = () => Map.groupBy(names.keys(), (iri) => names.get(iri).prefix + names.get(iri).local).values();
  for (const group of alike().filter((each) => each.length > 1)) {
    const start = firstDifference(group);
    for (const iri of group) {
      const { local } = names.get(iri);
      names.set(iri, { prefix: iri.slice(Math.min(start, iri.length - local.length), -local.length), local });
    }
  }
  for (const group of alike().filter((each) => each.length > 1)) group.forEach((iri) => names.set(iri, inFull(iri)));
  return (iri) => names.get(iri) ?? shorten(iri, own);
}
