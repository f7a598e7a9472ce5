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

/** `{ prefix, local }`, where `prefix` is "name:" or "". */
export function shorten(iri) {
  const [known] = prefixes
    .filter(([, namespace]) => iri.length > namespace.length && iri.startsWith(namespace))
    .sort((a, b) => b[1].length - a[1].length);
  if (known) return { prefix: `${known[0]}:`, local: iri.slice(known[1].length) };
  const starts = Array.from(iri.matchAll(/[#/]+/g), (found) => found.index + found[0].length);
  const local = starts.map((start) => iri.slice(start)).findLast((tail) => /^\p{L}.{2}/u.test(tail));
  return { prefix: "", local: local ?? iri };
}

/** A `shorten` for IRIs shown together: those that would look alike get the prefixes 1:, 2: and so on. */
export function shortenAmong(iris) {
  const alike = Map.groupBy(new Set(iris), (iri) => Object.values(shorten(iri)).join(""));
  const numbers = new Map();
  for (const group of alike.values()) {
    if (group.length > 1) group.sort().forEach((iri, place) => numbers.set(iri, `${place + 1}:`));
  }
  return (iri) => ({ ...shorten(iri), ...(numbers.has(iri) && { prefix: numbers.get(iri) }) });
}
