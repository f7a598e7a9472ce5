// The statements about one resource, in every graph. Any IRI shown in the console leads here.

import { encode, latest, query } from "../shared/api.js";
import { counted, h, heading } from "../shared/dom.js";
import { toNTriples } from "../shared/ntriples.js";
import { empty, failure, waiting } from "../shared/states.js";
import { resultTable } from "../shared/table.js";
import { termText, uri } from "../shared/terms.js";
import { section } from "../shared/tiles.js";

const LIMIT = 1000;

const SECTIONS = [
  { title: "Its statements", variables: "?property ?value", pattern: "?it ?property ?value" },
  { title: "Statements that point to it", variables: "?subject ?property", pattern: "?subject ?property ?it" },
  { title: "Statements with it as the property", variables: "?subject ?value", pattern: "?subject ?it ?value" },
];

async function statements({ variables, pattern }, term, signal) {
  const text = `SELECT ${variables} ?graph { { ${pattern} } UNION { GRAPH ?graph { ${pattern} } } } LIMIT ${LIMIT + 1}`;
  const answer = await query(text, { lang: "sparql", $it: toNTriples(term) }, signal);
  const [first, second] = answer.variables;
  const order = (row) => `${row[first].value} ${row[second].value}`;
  return {
    variables: answer.variables.filter((name) => answer.rows.some((row) => row[name])),
    rows: answer.rows.sort((a, b) => order(a).localeCompare(order(b))),
  };
}

function card({ title }, { variables, rows }) {
  const amount = rows.length > LIMIT ? `${LIMIT.toLocaleString("en")} of more` : counted(rows.length, "statement");
  return section(title, h("span", { class: "muted" }, amount), resultTable({ variables, rows: rows.slice(0, LIMIT) }));
}

export function mount(element) {
  const run = latest();
  return {
    show(parameters) {
      const blank = parameters.get("blank");
      const term = blank ? { type: "bnode", value: blank } : uri(parameters.get("iri") ?? "");
      const body = h("div", { class: "stack" }, waiting("Reading…"));
      const relate = !blank && h("a", { href: `#/relate?${encode({ from: term.value })}` }, "Relate it to another");
      const about = heading(termText(term), blank ? "A blank node" : term.value);
      element.replaceChildren(h("div", { class: "row" }, about, h("span", { class: "grow" }), relate), body);
      scrollTo(0, 0);
      run(
        (signal) => Promise.all(SECTIONS.map((each) => statements(each, term, signal))),
        (answers) => {
          const cards = SECTIONS.flatMap((each, at) => (answers[at].rows.length ? [card(each, answers[at])] : []));
          body.replaceChildren(...(cards.length ? cards : [empty("No statement has it as subject, property or value")]));
        },
        (error) => body.replaceChildren(failure(error)),
      );
    },
    hide: run.cancel,
  };
}
