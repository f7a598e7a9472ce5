// A SHACL validation report, as a table.

import { readNTriples, toNTriples } from "./ntriples.js";

const COLUMNS = { severity: "resultSeverity", focus: "focusNode", path: "resultPath", value: "value", message: "resultMessage" };
const SIGNS = { inversePath: "^$", zeroOrOnePath: "$?", zeroOrMorePath: "$*", oneOrMorePath: "$+" };

/** From the report's N-Triples, what `resultTable` takes. */
export function reportRows(text) {
  const about = new Map();
  for (const { subject, predicate, object } of readNTriples(text)) {
    if (!about.has(subject.value)) about.set(subject.value, {});
    about.get(subject.value)[predicate.value.split("#").at(-1)] = object;
  }

  function pathText(node, separator = "/") {
    if (node.type !== "bnode") return toNTriples(node);
    const [fields, steps] = [about.get(node.value), []];
    const name = Object.keys(SIGNS).find((each) => fields[each]);
    if (name) return SIGNS[name].split("$").join(pathText(fields[name]));
    if (fields.alternativePath) return pathText(fields.alternativePath, "|");
    for (let cell = fields; cell?.first; cell = about.get(cell.rest.value)) steps.push(pathText(cell.first));
    return `(${steps.join(separator)})`;
  }

  function row(fields) {
    const cells = Object.entries(COLUMNS).filter(([, name]) => fields[name]);
    const shown = (column, term) => (column === "path" && term.type === "bnode" ? { type: "literal", value: pathText(term) } : term);
    return Object.fromEntries(cells.map(([column, name]) => [column, shown(column, fields[name])]));
  }

  return { variables: Object.keys(COLUMNS), rows: [...about.values()].filter((fields) => fields.focusNode).map(row) };
}
