// A text area over a coloured copy of its text, so that editing, undo and screen readers stay native.

import { h } from "../shared/dom.js";
import { tokens, tokenView } from "../shared/highlight.js";
import { completion } from "./completion.js";
import { missingDeclarations } from "./declarations.js";
import { edit, replace } from "./editing.js";

const MAX_COLOURED = 50_000;

/** `language()` gives the language that the user has chosen, or "". */
export function editor({ onChange, language }) {
  const copy = h("pre", { "aria-hidden": "true" });
  const input = h("textarea", {
    "aria-label": "Query or update",
    spellcheck: "false",
    autocapitalize: "off",
    placeholder: "Write a query or an update, or pick an example",
    "aria-description": "Tab indents. To leave the editor, press Escape and then Tab.",
    accesskey: "q",
    oninput: changed,
    onkeydown: pressed,
    onblur: () => (letsTabGo = false),
  });
  const completions = completion(input, { caretPlace, accept });
  let [letsTabGo, isEditing] = [false, false];

  /** The editor's own edits open no completions. */
  function editing(work) {
    isEditing = true;
    try {
      return work();
    } finally {
      isEditing = false;
    }
  }

  function changed({ inputType }) {
    draw();
    onChange();
    const isTyped = inputType === "insertText" && !isEditing && input.value.length < MAX_COLOURED;
    if (isTyped) completions.open();
    else completions.close();
  }

  function pressed(event) {
    if (event.isComposing || ["Shift", "Control", "Alt", "Meta"].includes(event.key)) return;
    if (letsTabGo && event.key === "Tab") return;
    const isTaken = completions.pressed(event) || editing(() => edit(input, event));
    letsTabGo = !isTaken && event.key === "Escape";
    if (isTaken) event.preventDefault();
  }

  function accept(start, end, text) {
    editing(() => replace(input, start, end, text));
    if (/\bprefix\b|[?$]\w/i.test(input.value) || language()) declarePrefixes();
  }

  /** Declare the known prefixes that the text uses, and leave the caret at its place in the text. */
  function declarePrefixes() {
    const missing = input.value.length < MAX_COLOURED && missingDeclarations(input.value, language());
    if (!missing) return;
    const moved = [input.selectionStart, input.selectionEnd].map((at) => (missing.at ? at : at + missing.text.length));
    editing(() => replace(input, missing.at, missing.at, missing.text));
    input.setSelectionRange(...moved);
  }

  /** Below the character at `at`, which is found in the coloured copy. */
  function caretPlace(at) {
    const lines = input.value.slice(0, at).split("\n");
    const line = copy.firstChild.children[lines.length - 1];
    const [range, texts] = [new Range(), document.createTreeWalker(line, NodeFilter.SHOW_TEXT)];
    let [left, box] = [lines.at(-1).length, line.getBoundingClientRect()];
    for (let node; (node = texts.nextNode()); left -= node.length) {
      if (node.length && left <= node.length) {
        range.setStart(node, left);
        range.collapse(true);
        box = range.getClientRects()[0] ?? box;
        break;
      }
    }
    return { left: box.left, top: box.bottom };
  }

  function draw(faultAt = -1) {
    const text = input.value;
    const lines = [h("div")];
    for (const token of text.length > MAX_COLOURED ? [{ text, start: 0 }] : tokens(text)) {
      let start = token.start;
      for (const [number, part] of token.text.split("\n").entries()) {
        if (number) lines.push(h("div"));
        lines.at(-1).append(...withFault(token.kind, part, faultAt - start));
        start += part.length + 1;
      }
    }
    if (faultAt >= 0) lines[text.slice(0, faultAt).split("\n").length - 1].className = "faulty";
    input.ariaInvalid = String(faultAt >= 0);
    copy.replaceChildren(h("div", {}, lines));
  }

  function setText(text) {
    input.value = text;
    draw();
  }

  /** Lines and columns count characters from 1, where JavaScript counts UTF-16 units from 0. */
  function markFault(line, column = 1) {
    const lines = input.value.split("\n");
    const before = [...lines.slice(0, line - 1), [...(lines[line - 1] ?? "")].slice(0, column - 1).join("")];
    const at = Math.min(before.join("\n").length, input.value.length);
    draw(at);
    input.focus();
    input.setSelectionRange(at, at);
  }

  draw();
  const element = h("div", {}, h("div", { class: "editor" }, h("div", {}, copy, input)), completions.element);
  return { element, input, setText, markFault, declarePrefixes };
}

function withFault(kind, text, at) {
  if (at < 0 || at >= text.length) return [tokenView(kind, text)];
  const [word] = text.slice(at).match(/^\S+|^./su);
  return [tokenView(kind, text.slice(0, at)), h("mark", {}, word), tokenView(kind, text.slice(at + word.length))];
}
