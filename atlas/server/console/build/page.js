// The Build page: MashQL's editor.

import { h, heading, stylesheet } from "../shared/dom.js";
import { recall, remember } from "../shared/storage.js";
import { fetched } from "./fetched.js";
import { fromMashql, newQuery, toMashql } from "./model.js";
import { preview } from "./preview.js";
import { saved } from "./saved.js";
import { sources } from "./sources.js";
import { tree } from "./tree.js";

export async function mount(element) {
  await stylesheet(import.meta.resolve("./page.css"));
  let query;
  const editor = tree(changed);
  const graphs = sources(() => (editor.draw(), changed()));
  const outcome = preview(() => query.sources.length && copies.list());
  const refresh = () => outcome.show(toMashql(query), true);
  const library = saved({
    current: () => toMashql(query),
    onOpen: (text) => (load(fromMashql(text)), scrollTo(0, 0)),
    onPipe: (graph) => (load({ ...newQuery(), sources: [graph] }), scrollTo(0, 0)),
    onChange: refresh,
  });
  const copies = fetched({
    onRefresh: refresh,
    // Left in the query, it would be loaded again at once.
    onRemove: (url) => (load({ ...query, sources: query.sources.filter((each) => each !== url) }), refresh()),
  });

  function changed() {
    const mashql = toMashql(query);
    remember("mashql", JSON.stringify(mashql));
    outcome.show(mashql);
  }

  function load(loaded) {
    query = loaded;
    graphs.show(query.sources);
    editor.load(query);
    changed();
  }

  function show() {
    refresh();
    library.list();
    copies.list();
  }

  element.append(
    h(
      "div",
      { class: "row" },
      heading("Build", "Put a query together from what the data holds. Click a line to change it; tick it to see it."),
      h("span", { class: "grow" }),
      h("button", { type: "button", onclick: () => load(newQuery()) }, "Start over"),
    ),
    h("div", { class: "workbench" }, h("div", { class: "card flush" }, graphs.element, editor.element), outcome.text, outcome.results),
    library.element,
    copies.element,
  );
  addEventListener("atlas:prefixes", () => (editor.draw(), graphs.show(query.sources), changed()));
  addEventListener("atlas:secret", () => element.hidden || show());
  const draft = recall("mashql", null);
  load(draft ? fromMashql(draft) : newQuery());
  return { show };
}
