// The formats that the console offers, and saving a reply as a file.

import { h } from "./dom.js";

export const READABLE = "Turtle, N-Triples, N-Quads, TriG, N3, RDF/XML, JSON-LD or HTML, also compressed, or in a zip or tar";

export const TABLE_FILES = [
  { name: "CSV for spreadsheets", extension: "csv", accept: "text/csv", parameters: { spreadsheet: true } },
  { name: "TSV", extension: "tsv", accept: "text/tab-separated-values" },
  { name: "JSON", extension: "json", accept: "application/sparql-results+json" },
  { name: "XML", extension: "xml", accept: "application/sparql-results+xml" },
];

const JSON_LD = { name: "JSON-LD", extension: "jsonld", accept: "application/ld+json" };

export const GRAPH_FILES = [
  { name: "Turtle", extension: "ttl", accept: "text/turtle" },
  { name: "N-Triples", extension: "nt", accept: "application/n-triples" },
  JSON_LD,
  { name: "RDF/XML", extension: "rdf", accept: "application/rdf+xml" },
];

export const DATASET_FILES = [
  { name: "TriG", extension: "trig", accept: "application/trig" },
  { name: "N-Quads", extension: "nq", accept: "application/n-quads" },
  JSON_LD,
];

/** The node writes the file, so it is exactly what the API gives. One that is cut short is not saved. */
export async function save(response, name) {
  const href = URL.createObjectURL(await response.blob());
  h("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
