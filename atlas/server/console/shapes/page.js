// Validating the data by SHACL, and the shapes that every commit must satisfy.

import { latest, request } from "../shared/api.js";
import { counted, field, h, heading } from "../shared/dom.js";
import { reportRows } from "../shared/report.js";
import { empty, failure, waiting } from "../shared/states.js";
import { resultTable } from "../shared/table.js";
import { section } from "../shared/tiles.js";

const EXAMPLE = `@prefix sh: <http://www.w3.org/ns/shacl#> .
[] sh:targetClass <http://xmlns.com/foaf/0.1/Person> ;
   sh:property [ sh:path <http://xmlns.com/foaf/0.1/name> ; sh:minCount 1 ] .`;

export function mount(element) {
  const text = h("textarea", { rows: 10, spellcheck: "false", placeholder: EXAMPLE });
  const chooser = h("input", { type: "file", "aria-label": "A file of shapes", onchange: async () => (text.value = await chooser.files[0].text()) });
  const [outcome, installed] = [h("div"), h("div")];
  const [working, reading] = [latest(), latest()];

  function act(note, send, show) {
    outcome.replaceChildren(waiting(note));
    working(send, (answer) => (outcome.replaceChildren(show(answer)), refresh()), (error) => outcome.replaceChildren(failure(error)));
  }

  function validate() {
    const send = async (signal) => (await request("shacl", { method: "POST", body: text.value, headers: { Accept: "application/n-triples" }, signal })).text();
    act("Validating…", send, (lines) => {
      const report = reportRows(lines);
      return report.rows.length ? section(counted(report.rows.length, "result"), null, resultTable(report)) : h("div", { class: "card" }, empty("The data conforms"));
    });
  }

  const change = (method, body) => act("Checking the data…", (signal) => request("shapes", { method, body, signal }), () => "");

  function refresh() {
    const show = (...content) => installed.replaceChildren(section("Installed shapes", ...content));
    reading(
      async (signal) => (await request("shapes", { headers: { Accept: "text/turtle" }, signal })).text(),
      (turtle) => show(h("button", { type: "button", onclick: () => change("DELETE") }, "Remove"), h("pre", { class: "bar scroll", tabindex: 0 }, turtle)),
      (error) => show(null, error.status === 404 ? empty("None", "Commits are not checked.") : failure(error)),
    );
  }

  const buttons = [
    h("button", { type: "button", class: "primary", onclick: validate }, "Validate"),
    h("button", { type: "button", onclick: () => change("PUT", text.value) }, "Install"),
  ];
  element.append(
    heading("Shapes", "Check all graphs against SHACL shapes, or install shapes that every commit must satisfy."),
    h("div", { class: "card stack" }, field("Shapes, in any RDF format", text), h("div", { class: "row" }, buttons, chooser)),
    outcome,
    installed,
  );
  return { show: refresh };
}
