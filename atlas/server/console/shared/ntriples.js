// Between SPARQL JSON terms and the N-Triples that a node writes.

const TERM = /<<\(|\)>>|<([^>]*)>|_:(\S+)|"((?:[^"\\]+|\\.)*)"(?:@([\w-]+?)(?:--(ltr|rtl))?(?= )|\^\^<([^>]*)>)?/g;

function nextTriple(matches) {
  const [subject, predicate, object] = [0, 1, 2].map(() => nextTerm(matches));
  return { subject, predicate, object };
}

/** A triple term can only be the last of three, so its closing bracket is never needed. */
function nextTerm(matches) {
  const [whole, iri, label, text, language, direction, datatype] = matches.next().value;
  if (whole === "<<(") return { type: "triple", value: nextTriple(matches) };
  if (iri !== undefined) return { type: "uri", value: iri };
  if (label !== undefined) return { type: "bnode", value: label };
  // A node uses only those escapes that JSON has too.
  return { type: "literal", value: JSON.parse(`"${text}"`), "xml:lang": language, "its:dir": direction, datatype };
}

export function readNTriples(text) {
  return text
    .split("\n")
    .filter(Boolean)
    .map((line) => nextTriple(line.matchAll(TERM)));
}

export const partsOf = ({ value: { subject, predicate, object } }) => [subject, predicate, object];

/** A literal's language tag with its base direction, or undefined. */
export const languageOf = (term) => term["xml:lang"] && term["xml:lang"] + (term["its:dir"] ? `--${term["its:dir"]}` : "");

/** Equal for equal terms, and what a `$name` parameter takes. */
export function toNTriples(term) {
  if (term.type === "uri") return `<${term.value}>`;
  if (term.type === "bnode") return `_:${term.value}`;
  if (term.type === "triple") return `<<( ${partsOf(term).map(toNTriples).join(" ")} )>>`;
  const language = languageOf(term);
  return JSON.stringify(term.value) + (language ? `@${language}` : term.datatype ? `^^<${term.datatype}>` : "");
}
