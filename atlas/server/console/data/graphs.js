// The list of graphs, each of which can be opened, exported or dropped.

import { encode, request } from "../shared/api.js";
import { counted, h } from "../shared/dom.js";
import { DATASET_FILES, GRAPH_FILES, save } from "../shared/formats.js";
import { menu } from "../shared/menu.js";
import { failure } from "../shared/states.js";
import { table } from "../shared/table.js";
import { figure, section } from "../shared/tiles.js";

const naming = (graph) => (graph === null ? { default: "true" } : { graph });

// About the last drop. It is kept here because the card is drawn anew after one.
let remark = null;

function confirmed({ graph, statements }) {
  return new Promise((settle) => {
    const dialog = h(
      "dialog",
      { "aria-label": "Drop a graph", onclose: () => (dialog.remove(), settle(dialog.returnValue === "drop")) },
      h(
        "div",
        { class: "stack" },
        h("h2", {}, "Drop this graph?"),
        h("p", { class: "term" }, `This removes ${counted(statements, "statement")} from ${graph ?? "the default graph"}.`),
        h(
          "div",
          { class: "row end" },
          h("button", { type: "button", autofocus: true, onclick: () => dialog.close() }, "Keep it"),
          h("button", { type: "button", class: "danger", onclick: () => dialog.close("drop") }, "Drop it"),
        ),
      ),
    );
    document.body.append(dialog);
    dialog.showModal();
  });
}

/** For what /graphs gives. `onChange()` is called when a graph has been dropped. */
export function graphsCard({ items, total }, onChange) {
  const note = h("div", { role: "status" }, remark && h("p", {}, remark));
  remark = null;

  async function attempt(text, work) {
    note.replaceChildren(h("p", { class: "bar waiting muted" }, text));
    try {
      await work();
      note.replaceChildren();
    } catch (error) {
      note.replaceChildren(failure(error));
    }
  }

  function exporter(title, files, parameters, name) {
    const fetched = (file) => request("store", { parameters, headers: { Accept: file.accept } });
    const choices = menu(title, (file) => attempt("Exporting…", async () => save(await fetched(file), `${name}.${file.extension}`)));
    choices.set(files);
    return choices.element;
  }

  async function drop(item) {
    if (!(await confirmed(item))) return;
    attempt("Dropping…", async () => {
      const reply = await request("store", { method: "DELETE", parameters: naming(item.graph) });
      const kept = (await reply.json()).still_claimed;
      remark = kept ? `Another publisher also claims ${counted(kept, "statement")}, so the graph is not empty.` : null;
      onChange();
    });
  }

  function row(item) {
    const { graph, statements } = item;
    const size = figure(statements);
    // A graph that a blank node names has no name by which a request could ask for it.
    if (graph?.startsWith("_:")) return [graph, size, ""];
    const text = `SELECT ?s ?p ?o\nWHERE { ${graph ? `GRAPH <${graph}> { ?s ?p ?o }` : "?s ?p ?o"} }\nLIMIT 100`;
    const fileName = graph?.match(/[\p{L}\d][\p{L}\d_-]*/gu)?.at(-1) ?? "default";
    const dropper = h("button", { type: "button", onclick: () => drop(item) }, "Drop");
    return [
      h("a", { class: "term", href: `#/query?${encode({ text })}` }, graph ?? "The default graph"),
      size,
      h("div", { class: "row end actions" }, exporter("Export", GRAPH_FILES, naming(graph), fileName), dropper),
    ];
  }

  const more = total > items.length && h("span", { class: "muted" }, `The largest ${items.length} of ${figure(total)}`);
  const card = section("Graphs", [more, exporter("Export all", DATASET_FILES, {}, "atlas")], note, table(["Graph", "#Statements", ""], items.map(row)));
  card.classList.add("graphs");
  return card;
}
