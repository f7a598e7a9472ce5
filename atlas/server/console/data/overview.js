// What the Data page asks. It is all plain SPARQL, over every graph.

import { query } from "../shared/api.js";

const SAMPLE = 40;
const RDF_TYPE = "http://www.w3.org/1999/02/22-rdf-syntax-ns#type";

async function rows(text, signal) {
  return (await query(text, { lang: "sparql", "union-default-graph": true }, signal)).rows;
}

/** `{ term, count }` for each value of ?it in the pattern, the most frequent first. */
async function largest(pattern, limit, signal) {
  const text = `SELECT ?it (COUNT(*) AS ?n) { ${pattern} } GROUP BY ?it ORDER BY DESC(?n) ?it LIMIT ${limit}`;
  return (await rows(text, signal)).map(({ it, n }) => ({ term: it, count: Number(n.value) }));
}

export const largestClasses = (limit, signal) => largest("?s a ?it", limit, signal);
export const largestProperties = (limit, signal) => largest("?s ?it ?o", limit, signal);

/** `{ from, property, to, count }` for the links that a sample of each class's instances have to other classes. */
export async function linksOf(classes, signal) {
  const samples = classes.map(({ value }) => `{ SELECT ?s (<${value}> AS ?from) { ?s a <${value}> } LIMIT ${SAMPLE} }`);
  const text = `SELECT ?from ?property ?to (COUNT(*) AS ?n) {
    { ${samples.join(" UNION ")} } ?s ?property ?o FILTER(?property != <${RDF_TYPE}>) ?o a ?to
  } GROUP BY ?from ?property ?to ORDER BY DESC(?n) ?from ?property ?to`;
  return classes.length ? (await rows(text, signal)).map(({ n, ...link }) => ({ ...link, count: Number(n.value) })) : [];
}
