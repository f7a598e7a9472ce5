// The prefixes that a text declares, and declaring those that it only uses.

import { tokens } from "../shared/highlight.js";
import { knownPrefixes } from "../shared/prefixes.js";

const PREFIXED = /^([^<&:]*):/;

export const significant = (text) => Array.from(tokens(text)).filter(({ kind, text }) => kind !== "comment" && text.trim());

/** `[name, namespace]` for each PREFIX, and for each name of RQL's `using namespace`. */
export function declared(text) {
  const all = significant(text);
  const found = new Map();
  for (const [at, { kind, text: token }] of all.entries()) {
    const [before, last] = [all[at - 2]?.text, all[at - 1]?.text.trim()];
    if (kind !== "iri" || !before) continue;
    if (/^prefix$/i.test(before) && last.endsWith(":") && token[0] === "<") found.set(last.slice(0, -1), token.slice(1, -1));
    else if (last === "=" && token[0] === "&" && /\busing\s+namespace\b/i.test(text.slice(0, all[at].start))) found.set(before, token.slice(1));
  }
  return [...found];
}

/** RQL and RUL declare their prefixes at the end. They have a `from`, or no braces, and never a `?variable`. */
function isRql(text, lang) {
  if (lang) return lang === "rql" || lang === "rul";
  const all = significant(text).map((token) => (token.kind === "string" ? "" : token.text.trim().toLowerCase()));
  if (all.some((token) => /^\?./.test(token) || token === "prefix") || /^(ask|construct|describe|load|clear|drop|create|add|move|copy|with)$/.test(all[0])) return false;
  return !/^(data|where|[*{].*)$/.test(all[1]) || (all.includes("from") && !all.includes("where"));
}

/** The insertion `{ at, text }` that declares the known prefixes which the text uses, or null if it lacks none. */
export function missingDeclarations(text, lang) {
  const have = new Set(declared(text).map(([name]) => name));
  const all = significant(text);
  const used = all.filter(({ kind }, at) => kind === "iri" && !/^prefix$/i.test(all[at - 1]?.text)).map((token) => token.text.match(PREFIXED)?.[1]);
  const missing = knownPrefixes().filter(([name]) => used.includes(name) && !have.has(name));
  if (!missing.length) return null;
  if (!isRql(text, lang)) return { at: 0, text: missing.map(([name, namespace]) => `PREFIX ${name}: <${namespace}>\n`).join("") };
  const listed = missing.map(([name, namespace]) => `${name}=&${namespace}`).join(", ");
  const end = all.at(-1).start + all.at(-1).text.trimEnd().length;
  return { at: end, text: have.size ? `, ${listed}` : `\nusing namespace ${listed}` };
}
