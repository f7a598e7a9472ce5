// The list of completions under the caret: keywords, variables, prefixes, and what exists in the data.

import { latest } from "../shared/api.js";
import { h, newId } from "../shared/dom.js";
import { tokens } from "../shared/highlight.js";
import { toNTriples } from "../shared/ntriples.js";
import { knownPrefixes } from "../shared/prefixes.js";
import { suggested } from "../shared/resources.js";
import { suggestionAt } from "./context.js";
import { declared } from "./declarations.js";

const WORDS = `SELECT WHERE FILTER OPTIONAL PREFIX DISTINCT LIMIT OFFSET ORDER_BY GROUP_BY HAVING UNION MINUS LATERAL BIND VALUES GRAPH
  CONSTRUCT DESCRIBE ASK FROM NAMED BASE SERVICE EXISTS NOT_EXISTS DESC INSERT DELETE INSERT_DATA DELETE_DATA LOAD CLEAR DROP
  COPY MOVE WITH USING DEFAULT SILENT COUNT SUM AVG MIN MAX SAMPLE BOUND COALESCE STR LANG LANGMATCHES DATATYPE REGEX REPLACE
  CONTAINS STRSTARTS STRENDS STRLEN SUBSTR CONCAT LCASE UCASE YEAR MONTH ROUND TRIPLE`;
const KEYWORDS = [...WORDS.split(/\s+/).map((word) => word.replace("_", " ")), "GROUP_CONCAT", "isIRI", "isBlank", "isLiteral"];
const WORD = /(?:<[^\s<>"{}]*|[?$]?[\p{L}\d_:-]*)$/u;
const LOCAL = /^[\p{L}\d_][\p{L}\d_-]*$/u;
const [MAX_ITEMS, MAX_ASKED, TYPING_PAUSE] = [40, 200, 120];

const startsWith = (text, typed) => text.toLowerCase().startsWith(typed.toLowerCase());

/** The word that ends at the caret, or null inside a string or a comment. */
function wordAt(text, caret) {
  const line = text.slice(text.lastIndexOf("\n", caret - 1) + 1, caret);
  const word = line.slice(-300).match(WORD)[0];
  const isHidden = Array.from(tokens(line.slice(0, line.length - word.length))).some(
    ({ kind, text }) => kind === "comment" || (!kind && /["']/.test(text)),
  );
  return isHidden ? null : word;
}

function ownItems(word, text, start, prefixes) {
  if (/^[?$]/.test(word)) {
    const others = Array.from(tokens(text)).filter((token) => token.kind === "variable" && token.start !== start);
    return [...new Set(others.map((token) => token.text))].filter((name) => startsWith(name, word)).map((name) => ({ text: name, hint: "variable" }));
  }
  const isDeclaring = /\bprefix\s+$/i.test(text.slice(0, start));
  const names = prefixes
    .filter(([name]) => startsWith(`${name}:`, word) && (isDeclaring || !word.includes(":")))
    .map(([name, namespace]) => ({ text: isDeclaring ? `${name}: <${namespace}>` : `${name}:`, hint: isDeclaring ? "" : namespace }));
  const keywords = KEYWORDS.filter((keyword) => word && !isDeclaring && startsWith(keyword, word));
  return [...keywords.map((keyword) => ({ text: keyword, hint: "keyword" })), ...names];
}

function written(term, prefixes) {
  const fits = ([, namespace]) => term.type === "uri" && term.value.startsWith(namespace) && LOCAL.test(term.value.slice(namespace.length));
  const known = prefixes.find(fits);
  return known ? `${known[0]}:${term.value.slice(known[1].length)}` : toNTriples(term);
}

async function storedItems(word, asked, prefixes, signal) {
  const search = word[0] === "<" ? word.split(/[<#/]/).at(-1) : word.split(":").at(-1);
  const items = await suggested({ ...asked, search, limit: MAX_ASKED }, signal);
  const fits = (text) => (word[0] === "<" ? startsWith(text, word) : !word.includes(":") || text.startsWith(word.slice(0, word.indexOf(":") + 1)));
  return items
    .filter(({ term }) => term.type !== "bnode")
    .map(({ term, label, count }) => ({ text: word[0] === "<" ? toNTriples(term) : written(term, prefixes), label, hint: count?.toLocaleString("en") ?? "" }))
    .filter(({ text }) => fits(text));
}

/** `caretPlace()` gives the caret's `{ left, top }` on the page, and `accept(start, end, text)` makes the edit. */
export function completion(input, { caretPlace, accept }) {
  const list = h("ul", { id: newId(), role: "listbox", "aria-label": "Completions", tabindex: -1, onmousedown: (event) => event.preventDefault() });
  const element = h("div", { class: "picker picker-popup completions", hidden: true }, list);
  const run = latest();
  let [items, active, span, timer] = [[], -1, [0, 0], 0];
  Object.assign(input, { ariaAutoComplete: "list" }).setAttribute("aria-controls", list.id);

  function close() {
    clearTimeout(timer);
    run.cancel();
    element.hidden = true;
    input.removeAttribute("aria-activedescendant");
  }

  function draw(found, first) {
    items = found.slice(0, MAX_ITEMS);
    element.hidden = !items.length;
    list.replaceChildren(
      ...items.map((item, at) =>
        h(
          "li",
          { id: `${list.id}-${at}`, role: "option", title: item.text, onclick: () => choose(item) },
          h("code", {}, item.text.length > 48 ? `${item.text.slice(0, 12)}…${item.text.slice(-35)}` : item.text),
          item.label && !item.text.includes(item.label) && h("small", {}, item.label),
          h("small", {}, item.hint),
        ),
      ),
    );
    const { left, top } = caretPlace(span[0]);
    Object.assign(element.style, { left: `${Math.max(8, Math.min(left, innerWidth - element.offsetWidth - 8))}px`, top: `${top + 4}px` });
    activate(first);
  }

  function activate(place) {
    active = place;
    [...list.children].forEach((each, at) => (each.ariaSelected = String(at === place)));
    if (list.children[place]) input.setAttribute("aria-activedescendant", list.children[place].id);
    list.children[place]?.scrollIntoView({ block: "nearest" });
  }

  function choose({ text }) {
    close();
    accept(...span, text);
    if (text.endsWith(":")) open({ isAsked: true });
  }

  /** A list that opens by itself has nothing selected, so that Enter still begins a new line. */
  function open({ isAsked = false } = {}) {
    close();
    const { value: text, selectionStart: end, selectionEnd } = input;
    const word = end === selectionEnd ? wordAt(text, end) : null;
    if (word === null || (!isAsked && (/^[\d-]/.test(word) || (word.length < 2 && !/^[?$:]/.test(word))))) return;
    const own = declared(text);
    const prefixes = [...own, ...knownPrefixes().filter(([name]) => !own.some(([taken]) => taken === name))];
    span = [end - word.length, end + Number(word[0] === "<" && text[end] === ">")];
    const known = word[0] === "<" ? [] : ownItems(word, text, span[0], prefixes).filter((item) => isAsked || item.text !== word);
    const asked = !/^[?$]/.test(word) && suggestionAt(text, ...span, prefixes);
    draw(known, isAsked ? 0 : -1);
    if (!asked || (asked.what === "subjects" && !isAsked && !/[<:]/.test(word))) return;
    const arrived = (stored) => draw(word && (active > 0 || asked.what === "subjects") ? [...known, ...stored] : [...stored, ...known], active > 0 ? active : isAsked ? 0 : -1);
    // The list is only a help, so a failure leaves it as it is.
    timer = setTimeout(() => run((signal) => storedItems(word, asked, prefixes, signal), arrived, () => {}), isAsked ? 0 : TYPING_PAUSE);
  }

  /** Whether the key was the list's. */
  function pressed({ key, ctrlKey, metaKey, shiftKey }) {
    if (key === " " && ctrlKey) return open({ isAsked: true }), true;
    const step = { ArrowDown: 1, ArrowUp: -1 }[key];
    if (element.hidden || ctrlKey || metaKey) return close(), false;
    if (step) activate((Math.max(active, step > 0 ? -1 : 0) + step + items.length) % items.length);
    else if ((key === "Tab" && !shiftKey) || (key === "Enter" && active >= 0)) choose(items[Math.max(active, 0)]);
    else if (key === "Escape") close();
    else return key === "Shift" || close(), false;
    return true;
  }

  input.addEventListener("blur", close);
  input.addEventListener("mousedown", close);
  addEventListener("scroll", ({ target }) => target === list || close(), { capture: true });
  return { element, open, close, pressed };
}
