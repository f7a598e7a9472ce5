// What the caret is in the middle of: which place of a triple pattern, and what is known of that pattern's subject.

import { significant } from "./declarations.js";

const RDF_TYPE = "http://www.w3.org/1999/02/22-rdf-syntax-ns#type";
const MAX_STEPS = 4;

/** Terms and single marks. A literal's language or datatype is part of it. */
function* pieces(text) {
  let skipsNext = false;
  for (const { kind, text: token, start } of significant(text)) {
    if (kind === "variable" && token[0] === "@") continue;
    if (kind && !skipsNext) yield { kind, text: token, start };
    skipsNext = !kind && token.trim() === "^^";
    if (!kind && !skipsNext) for (const mark of token.matchAll(/\S/g)) yield { kind: "mark", text: mark[0], start: start + mark.index };
  }
}

/** The triple patterns of a text, and the terms that the pattern at `caret` has so far; null if that is in none. */
function read(text, caret) {
  const triples = [];
  let [terms, outer, braces, brackets, here, joins] = [[], [], 0, 0, undefined, false];
  const note = () => (here = braces > 0 && !brackets && terms.length < 3 ? [...terms] : null);
  for (const { kind, text: token, start } of pieces(text)) {
    if (here === undefined && start >= caret) note();
    const isTerm = kind !== "mark" && (kind !== "keyword" || /^(a|true|false)$/.test(token)) && kind !== "word";
    if (token === "(" || token === ")") brackets = Math.max(0, brackets + (token === "(" ? 1 : -1));
    else if (brackets) continue;
    else if (token === "{" || token === "}") [terms, braces] = [[], braces + (token === "{" ? 1 : -1)];
    else if (token === "[") {
      outer.push([...terms, `?[${start}`]);
      if (terms.length === 2) triples.push(outer.at(-1));
      terms = [`?[${start}`];
    } else if (token === "]") terms = outer.pop() ?? [];
    else if (token === ";") terms = terms.slice(0, 1);
    else if (token === ",") terms = terms.slice(0, 2);
    else if (token === "/" && terms.length === 2) {
      triples.push([...terms, `?/${start}`]);
      terms = [`?/${start}`];
    } else if (token === "|" && terms.length === 2) joins = true;
    else if (isTerm && joins) [terms[1], joins] = ["?any", false];
    else if (isTerm && terms.push(token) === 3) triples.push([...terms]);
    else if (!isTerm && (kind !== "mark" || token === ".")) terms = [];
  }
  if (here === undefined) note();
  return { triples, here };
}

/** The parameters of /suggest that lead to a term: its types, or itself, or a path from something that has either. */
function wayTo(term, triples, iriOf, steps = MAX_STEPS) {
  if (iriOf(term)) return { subject: iriOf(term), path: [] };
  const type = triples.find(([s, p, o]) => s === term && iriOf(p) === RDF_TYPE && iriOf(o));
  if (type) return { type: iriOf(type[2]), path: [] };
  const ways = triples.flatMap((triple) => {
    const [s, p, o] = triple;
    if (!steps || (s !== term && o !== term) || iriOf(p) === RDF_TYPE) return [];
    const before = wayTo(o === term ? s : o, triples.filter((other) => other !== triple), iriOf, steps - 1);
    // Only a walk forwards can be answered from the signature, so one backwards is taken only from a known start.
    if (o !== term && !before.type && !before.subject) return [];
    return [{ ...before, path: [...before.path, `${o === term ? "" : "^"}${iriOf(p) ?? "*"}`] }];
  });
  return ways.find(({ type, subject }) => type || subject) ?? ways[0] ?? { path: [] };
}

/** What to ask /suggest for the term that is to stand from `start` to `end`, or null where no term of the data fits. */
export function suggestionAt(text, start, end, prefixes) {
  const { triples, here } = read(text.slice(0, start) + " ".repeat(end - start) + text.slice(end), start);
  if (!here) return null;
  function iriOf(token) {
    if (token === "a") return RDF_TYPE;
    if (token[0] === "<") return token.slice(1, -1);
    const known = prefixes.find(([name]) => token.startsWith(`${name}:`));
    return known && known[1] + token.slice(known[0].length + 1);
  }
  if (!here.length) return { what: "subjects" };
  // What follows the caret may have run on into the unfinished pattern.
  const others = triples.filter((triple) => here.length < 2 || triple[0] !== here[0] || triple[1] !== here[1]);
  const way = wayTo(here[0], others, iriOf);
  if (here.length === 1) return { what: "properties", ...way };
  return iriOf(here[1]) === RDF_TYPE ? { what: "types", ...way } : { what: "objects", ...way, path: [...way.path, iriOf(here[1]) ?? "*"] };
}
