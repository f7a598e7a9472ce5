// A text area over a coloured copy of its text, so that editing, undo and screen readers stay native.

import { h } from "../shared/dom.js";
import { tokens, tokenView } from "../shared/highlight.js";

const MAX_COLOURED = 50_000;

export function editor(onChange) {
  const copy = h("pre", { "aria-hidden": "true" });
  const input = h("textarea", {
    "aria-label": "Query or update",
    spellcheck: "false",
    autocapitalize: "off",
    placeholder: "Write a query or an update, or pick an example",
    oninput: () => (draw(), onChange()),
  });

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
  return { element: h("div", { class: "editor" }, h("div", {}, copy, input)), input, setText, markFault };
}

function withFault(kind, text, at) {
  if (at < 0 || at >= text.length) return [tokenView(kind, text)];
  const [word] = text.slice(at).match(/^\S+|^./su);
  return [tokenView(kind, text.slice(0, at)), h("mark", {}, word), tokenView(kind, text.slice(at + word.length))];
}
