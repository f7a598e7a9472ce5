// Saving a whole answer. The node writes it, so a file is exactly what the API gives.

import { postText } from "../shared/api.js";
import { h } from "../shared/dom.js";

export const TABLE_FILES = [
  { name: "CSV for spreadsheets", extension: "csv", accept: "text/csv", parameters: { spreadsheet: true } },
  { name: "TSV", extension: "tsv", accept: "text/tab-separated-values" },
  { name: "JSON", extension: "json", accept: "application/sparql-results+json" },
  { name: "XML", extension: "xml", accept: "application/sparql-results+xml" },
];

export const GRAPH_FILES = [
  { name: "Turtle", extension: "ttl", accept: "text/turtle" },
  { name: "N-Triples", extension: "nt", accept: "application/n-triples" },
  { name: "JSON-LD", extension: "jsonld", accept: "application/ld+json" },
  { name: "RDF/XML", extension: "rdf", accept: "application/rdf+xml" },
];

export async function download(text, parameters, file) {
  const response = await postText("query", text, { ...parameters, ...file.parameters }, file.accept);
  const href = URL.createObjectURL(await response.blob());
  h("a", { href, download: `answer.${file.extension}` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
