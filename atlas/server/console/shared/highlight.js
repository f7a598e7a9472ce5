// Colours for SPARQL, RQL, TPQL and their updates. It only has to look right, so one pattern serves all.

import { h } from "./dom.js";

const KEYWORDS = `a add all and as asc ask avg base bind by clear construct copy count create data default delete desc
  describe distinct drop exists false filter forall from graph group having in insert intersect into lateral like limit load max
  min minus modify move named namespace not offset optional or order prefix reduced replace select service silent such
  sum that to true undef union using values where with`.split(/\s+/);

const KINDS = {
  comment: /#.*/,
  string: /"""[^]*?"""|'''[^]*?'''|"(?:[^"\\\n]|\\.)*"|'(?:[^'\\\n]|\\.)*'/,
  iri: /<[^\s<>"{}]*>|&[^\s,)&<]+|(?:\p{L}[\p{L}\d_-]*)?:(?:[\p{L}\d_](?:[\p{L}\d_-])*)?/u,
  variable: /[?$@][\p{L}\d_]+|(?<=\{)\p{L}[\p{L}\d_]*(?=[};])/u,
  number: /\d+(?:\.\d+)?(?:[eE][+-]?\d+)?/,
  word: /[\p{L}_][\p{L}\d_]*/u,
};
const TOKEN = new RegExp(
  Object.entries(KINDS)
    .map(([kind, pattern]) => `(?<${kind}>${pattern.source})`)
    .join("|"),
  "gu",
);

/** `{ kind, text, start }` for all of the text; `kind` is null between tokens. */
export function* tokens(text) {
  let start = 0;
  for (const found of text.matchAll(TOKEN)) {
    if (found.index > start) yield { kind: null, text: text.slice(start, found.index), start };
    const kind = Object.keys(KINDS).find((each) => found.groups[each] !== undefined);
    const isKeyword = kind === "word" && KEYWORDS.includes(found[0].toLowerCase());
    yield { kind: isKeyword ? "keyword" : kind, text: found[0], start: found.index };
    start = found.index + found[0].length;
  }
  if (start < text.length) yield { kind: null, text: text.slice(start), start };
}

export const tokenView = (kind, text) => (kind ? h("span", { class: `syntax-${kind}` }, text) : text);

/** Nodes to put in a `pre` or `code`. */
export const highlighted = (text) => Array.from(tokens(text), (token) => tokenView(token.kind, token.text));
