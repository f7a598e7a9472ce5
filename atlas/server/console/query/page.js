import { encode } from "../shared/api.js";
import { checkbox, h, heading, select, stylesheet } from "../shared/dom.js";
import { tokens } from "../shared/highlight.js";
import { menu } from "../shared/menu.js";
import { recall, remember } from "../shared/storage.js";
import { editor } from "./editor.js";
import { EXAMPLES } from "./examples.js";
import { outcome } from "./outcome.js";
import { tabs } from "./tabs.js";

const LANGUAGES = {
  "": "Any language",
  sparql: "SPARQL",
  rql: "RQL",
  tpql: "TPQL",
  "sparql-update": "SPARQL Update",
  rul: "RUL",
};
const ALGORITHMS = { "": "Auto plan", qc: "QC", sbv: "SBV" };
const INFERENCE = { "": "No inference", rdfs: "RDFS", owl: "OWL 2 RL" };
const UPDATE_VERBS = /^(insert|delete|replace|modify|with|load|clear|drop|create|add|move|copy)$/i;
const MAX_HISTORY = 25;
const MAX_REMEMBERED_TEXT = 20_000;

function isUpdate(text, lang) {
  if (lang) return lang === "sparql-update" || lang === "rul";
  const first = tokens(text).find((token) => token.kind === "keyword" && !/^(prefix|base)$/i.test(token.text));
  return UPDATE_VERBS.test(first?.text ?? "");
}

function briefly(text) {
  return text.replace(/^\s*(prefix|base)\b[^>\n]*>/gim, "").replace(/\s+/g, " ").trim().slice(0, 120);
}

export async function mount(element) {
  await stylesheet(import.meta.resolve("./page.css"));
  const code = editor({ onChange: keepDraft, language: () => language.value });
  const language = select(LANGUAGES, "", { "aria-label": "Language" });
  const algorithm = select(ALGORITHMS, "", { "aria-label": "Algorithm" });
  const union = checkbox("All graphs", { title: "Let SPARQL see named graphs in its default graph" });
  const inference = select(INFERENCE, "", { "aria-label": "Inference" });
  const live = checkbox("Live", { role: "switch", onchange: switchLive });
  const examples = menu("Examples", ({ text, lang }) => load({ text, lang }));
  const past = menu("History", load);
  const share = h("button", { type: "button", onclick: copyLink }, "Copy link");
  const hooks = {
    onFault: ({ line, column }, text) => line && text === code.input.value && code.markFault(line, column),
    onUnion: () => ((union.input.checked = true), run()),
  };
  const [outcomes, below] = [new Map(), h("div")];
  const open = tabs({ text: EXAMPLES[0].text }, { onOpen, onClose: (tab) => (outcomes.get(tab)?.close(), outcomes.delete(tab)) });
  let [result, linked] = [null, null];

  /** Each tab keeps its answer. Only the one in front can be live. */
  function onOpen(tab) {
    result?.freeze();
    live.input.checked = false;
    if (!outcomes.has(tab)) outcomes.set(tab, outcome(hooks));
    result = outcomes.get(tab);
    below.replaceChildren(result.element);
    load(tab.state);
  }

  const state = () => ({
    text: code.input.value,
    lang: language.value,
    algorithm: algorithm.value,
    union: union.input.checked,
    inference: inference.value,
  });

  function load(saved) {
    code.setText(saved.text ?? "");
    language.value = Object.hasOwn(LANGUAGES, saved.lang) ? saved.lang : "";
    algorithm.value = Object.hasOwn(ALGORITHMS, saved.algorithm) ? saved.algorithm : "";
    union.input.checked = Boolean(saved.union);
    inference.value = Object.hasOwn(INFERENCE, saved.inference) ? saved.inference : saved.rdfs ? "rdfs" : "";
    keepDraft();
    code.input.focus();
  }

  function keepDraft() {
    open.update(state());
  }

  function showHistory(...newest) {
    const older = recall("history", []).filter((entry) => entry.text !== newest[0]?.text);
    const entries = [...newest, ...older].slice(0, MAX_HISTORY);
    remember("history", entries);
    past.set(entries.map((entry) => ({ ...entry, name: briefly(entry.text) })));
  }

  function run() {
    code.declarePrefixes();
    const now = state();
    if (!now.text.trim()) return code.input.focus();
    if (now.text.length < MAX_REMEMBERED_TEXT) showHistory(now);
    const parameters = {
      lang: now.lang.replace("-update", ""),
      algorithm: now.algorithm,
      inference: now.inference,
      "union-default-graph": now.union,
    };
    result.run({ text: now.text, parameters, isUpdate: isUpdate(now.text, now.lang), isLive: live.input.checked });
  }

  /** Only the Run button and its keys may change data: no link and no switch does. */
  function runIfQuery() {
    if (!isUpdate(code.input.value, language.value)) run();
  }

  function switchLive() {
    if (live.input.checked) runIfQuery();
    else result.freeze();
  }

  async function copyLink() {
    history.replaceState(null, "", `#/query?${encode(state())}`);
    // There is no clipboard on plain HTTP to another machine.
    const copied = await navigator.clipboard?.writeText(location.href).then(() => true, () => false);
    share.textContent = copied ? "Copied" : "Link is in the address bar";
    setTimeout(() => (share.textContent = "Copy link"), 2000);
  }

  element.addEventListener("keydown", (event) => {
    if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) run();
  });
  const runButton = h("button", { type: "button", class: "primary", title: "Ctrl+Enter", onclick: run }, "Run");
  const hint = h("small", { class: "muted grow keys" }, "Ctrl+Space completes · Ctrl+/ comments · Esc, Tab leaves");
  element.append(
    h(
      "div",
      { class: "row" },
      heading("Query", "Ask in SPARQL, RQL or TPQL. Change data with SPARQL Update or RUL."),
      h("span", { class: "grow" }),
      h("div", { class: "row" }, examples.element, past.element, share),
    ),
    h(
      "div",
      { class: "card flush", onchange: keepDraft },
      open.element,
      code.element,
      h("div", { class: "row bar" }, runButton, language, algorithm, inference, union.element, live.element, hint),
    ),
    below,
  );
  examples.set(EXAMPLES);
  showHistory();
  open.start();

  return {
    show(parameters) {
      if (!parameters.has("text")) return;
      // A link opens a tab of its own, unless the one in front has nothing that was written by hand.
      const isDisposable = ["", EXAMPLES[0].text, linked, parameters.get("text")].includes(code.input.value);
      (isDisposable ? load : open.add)(Object.fromEntries(parameters));
      linked = parameters.get("text");
      // Otherwise coming back from a resource would replace later edits with the link's text.
      history.replaceState(null, "", "#/query");
      runIfQuery();
    },
  };
}
