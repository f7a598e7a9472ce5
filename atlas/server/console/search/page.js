// The resources that best match the words in the search box.

import { getJson, latest } from "../shared/api.js";
import { counted, h, heading } from "../shared/dom.js";
import { navigable } from "../shared/keys.js";
import { empty, failure, waiting } from "../shared/states.js";
import { table } from "../shared/table.js";
import { shortAmong, termView } from "../shared/terms.js";
import { section } from "../shared/tiles.js";

const LIMIT = 100;

function results({ items }) {
  if (!items.length) return h("div", { class: "card" }, empty("Nothing matches", "End a word with * to match its beginning."));
  const short = shortAmong(items.map(({ term }) => term));
  const rows = items.map(({ term, label, score, text }) => [termView(term, { short }), label, termView({ type: "literal", value: text }), score.toFixed(2)]);
  const view = table(["Resource", "Label", "Text", "#Score"], rows);
  navigable(view.querySelector("table"), [1, 0]);
  return section(items.length < LIMIT ? counted(items.length, "resource") : `The best ${LIMIT}`, null, view);
}

export function mount(element) {
  const [run, body] = [latest(), h("div")];
  element.append(heading("Search", 'Words, "phrases" and prefixes*, with AND, OR and NOT, in all graphs.'), body);
  const draw = (view) => body.replaceChildren(view);
  return {
    show(parameters) {
      const q = (document.querySelector("#search input").value = parameters.get("q") ?? "");
      draw(waiting("Searching… The first search builds the index."));
      run((signal) => getJson("search", { q: q || " ", limit: LIMIT }, signal), (found) => draw(results(found)), (error) => draw(failure(error)));
    },
    hide: run.cancel,
  };
}
