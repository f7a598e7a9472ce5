// The query's SPARQL and its first rows, kept up with each edit.

import { encode, latest, postText, query, url } from "../shared/api.js";
import { counted, h, select } from "../shared/dom.js";
import { highlighted } from "../shared/highlight.js";
import { empty, failure, waiting } from "../shared/states.js";
import { resultTable } from "../shared/table.js";

const SHOWN_ROWS = 500;
const TYPING_PAUSE = 120;

/** Returns the cards `text` and `results`, and `show(mashql)`. `onAnswer()` follows each run that succeeds. */
export function preview(onAnswer) {
  const code = h("pre", { tabindex: 0, "aria-label": "Query text" });
  const language = select({ sparql: "SPARQL", mashql: "MashQL" }, "sparql", { "aria-label": "Show as", onchange: drawText });
  const link = h("a", { hidden: true }, "Open in Query");
  const page = h("a", { hidden: true, target: "_blank" }, "Open as a page");
  const tally = h("span", { class: "muted", role: "status" });
  const body = h("div", {}, waiting());
  const text = h("div", { class: "card flush text" }, h("div", { class: "row bar" }, language, h("span", { class: "grow" }), link), code);
  const results = h("div", { class: "card flush answer" }, h("div", { class: "row bar" }, h("h2", {}, "Results"), tally, h("span", { class: "grow" }), page), body);
  const [translate, run] = [latest(), latest()];
  let [current, sparql, timer] = [null, "", 0];

  function drawText() {
    code.replaceChildren(...(language.value === "sparql" ? highlighted(sparql) : [JSON.stringify(current, null, 2)]));
  }

  function translated(answer) {
    sparql = answer;
    link.hidden = !answer;
    link.href = `#/query?${encode({ text: sparql, union: !current.from })}`;
    page.href = url("query", { query: JSON.stringify(current), lang: "mashql" });
    page.hidden = !answer;
    drawText();
  }

  function settle(content, note = "") {
    results.ariaBusy = "false";
    tally.textContent = note;
    body.replaceChildren(content);
  }

  function answered({ variables, rows }) {
    onAnswer();
    if (!rows.length) {
      const { restrictions, any, is } = current.subject ?? current.union[0];
      return settle(
        restrictions || any || is
          ? empty("Nothing matches", "Loosen a restriction, or make it a “maybe”.")
          : empty("There is no data here yet", h("a", { href: "#/publish" }, "Publish a file"), " and come back."),
      );
    }
    const note = rows.length > SHOWN_ROWS ? `the first ${SHOWN_ROWS} rows` : counted(rows.length, "row");
    settle(resultTable({ variables, rows: rows.slice(0, SHOWN_ROWS) }), note);
  }

  function ask() {
    const limited = JSON.stringify({ ...current, limit: Math.min(current.limit ?? Infinity, SHOWN_ROWS + 1) });
    const translation = (signal) => postText("mashql/sparql", JSON.stringify(current), {}, "*/*", signal);
    translate(async (signal) => (await translation(signal)).text(), translated, () => translated(""));
    run((signal) => query(limited, { lang: "mashql" }, signal), answered, (error) => settle(failure(error)));
  }

  /** Asks again only if the query has changed, or if `always`. */
  function show(mashql, always = false) {
    if (!always && JSON.stringify(mashql) === JSON.stringify(current)) return;
    current = mashql;
    results.ariaBusy = "true";
    translate.cancel();
    run.cancel();
    clearTimeout(timer);
    timer = setTimeout(ask, TYPING_PAUSE);
  }

  return { text, results, show };
}
