// The lower half of the Query page: the answer or the chain of whatever was last run.

import { latest, postText, query } from "../shared/api.js";
import { counted, duration, h } from "../shared/dom.js";
import { GRAPH_FILES, save, TABLE_FILES } from "../shared/formats.js";
import { menu } from "../shared/menu.js";
import { empty, failure, waiting } from "../shared/states.js";
import { resultTable } from "../shared/table.js";
import { chainView } from "./chain.js";
import { declared } from "./declarations.js";
import { follow } from "./live.js";
import { pictureView } from "./picture.js";

const postForJson = async (path, text, parameters, signal) =>
  (await postText(path, text, parameters, "application/json", signal)).json();

/** `onFault(error, text)` hears of failures, `onUnion()` of the wish to see all graphs. */
export function outcome({ onFault, onUnion }) {
  const panels = { Answer: h("div"), Graph: h("div", { hidden: true }), Chain: h("div", { hidden: true }) };
  const tabs = Object.keys(panels).map((name) =>
    h("button", { type: "button", class: "tab", accesskey: name === "Answer" && "r", onclick: () => reveal(name) }, name),
  );
  const summary = h("span", { class: "muted grow summary", role: "status" });
  const files = menu("Download", (file) => download(asked, file).catch(fail));
  const bar = h("div", { class: "row bar", hidden: true }, tabs, summary, files.element);
  const element = h("div", { class: "card flush outcome" }, bar, Object.values(panels));
  const [answering, explaining] = [latest(), latest()];
  let [asked, statements] = [null, []];

  const show = (...content) => panels.Answer.replaceChildren(...content);

  function reveal(name) {
    for (const tab of tabs) tab.ariaPressed = String(tab.textContent === name);
    for (const [each, panel] of Object.entries(panels)) panel.hidden = each !== name;
    if (name === "Graph") panels.Graph.replaceChildren(pictureView(statements, declared(asked.text)));
    if (name !== "Chain" || panels.Chain.querySelector(".chain")) return;
    const draw = (view) => panels.Chain.replaceChildren(view);
    draw(waiting("Running it again, and watching…"));
    explaining(
      (signal) => postForJson("query", asked.text, { ...asked.parameters, explain: true }, signal),
      (report) => draw(chainView(report)),
      (error) => draw(failure(error)),
    );
  }

  function begin(request, text) {
    [asked, statements] = [request, []];
    explaining.cancel();
    panels.Chain.replaceChildren();
    reveal("Answer");
    bar.hidden = true;
    const busy = waiting(text);
    busy.append(h("br"), h("button", { type: "button", onclick: stop }, "Stop"));
    show(busy);
  }

  function stop() {
    answering.cancel();
    show(asked.isUpdate ? empty("Stopped", "Some or all of the update may have taken effect.") : empty("Stopped"));
  }

  function offer(isGraph, text) {
    bar.hidden = false;
    summary.textContent = text;
    tabs[1].hidden = !statements.length;
    files.set(isGraph ? GRAPH_FILES : TABLE_FILES);
  }

  function fail(error) {
    reveal("Answer");
    // An answer too large to show can still be saved.
    if (error.tooLargeToShow) offer(error.isGraph, "");
    else bar.hidden = true;
    show(failure(error));
    onFault(error, asked.text);
  }

  function showAnswer(answer, note, options) {
    const amount = answer.rows && counted(answer.rows.length, answer.isGraph ? "statement" : "row");
    statements = answer.isGraph ? answer.rows : [];
    offer(answer.isGraph, [amount, note].filter(Boolean).join(" · "));
    if (!answer.rows) show(h("p", { class: "state verdict" }, answer.boolean ? "Yes" : "No"));
    else {
      // A live answer must not take the keyboard from someone who is filtering it.
      const wasFiltering = panels.Answer.contains(document.activeElement) && document.activeElement.type === "search";
      show(answer.rows.length ? resultTable(answer, { prefixes: declared(asked.text), ...options }) : nothingFound(asked, onUnion));
      if (wasFiltering) panels.Answer.querySelector("[type=search]")?.focus();
    }
  }

  function run(request) {
    const { text, parameters, isUpdate, isLive } = request;
    const began = performance.now();
    const took = () => duration(performance.now() - began);
    begin(request, isUpdate ? "Updating…" : "Running…");
    if (isUpdate) {
      answering((signal) => postForJson("update", text, parameters, signal), (report) => show(updated(report)), fail);
    } else if (isLive) {
      const view = {};
      const changed = (answer, fresh) => showAnswer(answer, "live", { fresh, view });
      answering((signal) => follow({ ...parameters, query: text }, signal, changed), () => {}, fail);
    } else {
      answering((signal) => query(text, parameters, signal), (answer) => showAnswer(answer, took()), fail);
    }
  }

  function freeze() {
    if (!asked?.isLive || asked.isUpdate) return;
    if (bar.hidden) stop();
    else answering.cancel();
    summary.textContent = summary.textContent.replace("live", "no longer live");
  }

  show(empty("Nothing has run yet", "Press Run, or Ctrl+Enter."));
  return { element, run, freeze, close: () => (answering.cancel(), explaining.cancel()) };
}

async function download({ text, parameters }, file) {
  await save(await postText("query", text, { ...parameters, ...file.parameters }, file.accept), `answer.${file.extension}`);
}

function updated({ inserted, removed, still_claimed: stillClaimed, warnings = [] }) {
  const kept = stillClaimed ? ` ${counted(stillClaimed, "stays", "stay")}, because others published the same.` : "";
  const remarks = kept + warnings.map((warning) => ` Warning: ${warning}.`).join("");
  return empty("Updated", `${counted(inserted, "statement")} inserted, ${removed.toLocaleString("en")} removed.${remarks}`);
}

/** An empty answer has two causes that are easy to miss, and both are cheap to ask about. */
function nothingFound({ text, parameters }, onUnion) {
  const view = empty("No rows");
  const ask = async (pattern) => (await query(`ASK { ${pattern} }`, { lang: "sparql" })).boolean;
  const seesDefaultOnly = !parameters["union-default-graph"] && text.includes("{") && !/\b(graph|from)\b/i.test(text);
  Promise.all([ask("?s ?p ?o"), ask("GRAPH ?g { ?s ?p ?o }")]).then(
    ([inDefault, inNamed]) => {
      if (!inDefault && !inNamed) {
        view.append("The network has no statements yet. ", h("a", { href: "#/publish" }, "Publish a file"), ".");
      } else if (inNamed && seesDefaultOnly) {
        view.append(
          `${inDefault ? "Some" : "All"} of the data is in named graphs, and SPARQL reads only the default graph.`,
          h("br"),
          h("button", { type: "button", onclick: onUnion }, "Run on all graphs"),
        );
      }
    },
    () => {}, // the hint is only a courtesy
  );
  return view;
}
