// Between SPARQL JSON terms and the N-Triples that a node writes.

const TERM = /<([^>]*)>|_:(\S+)|"((?:[^"\\]+|\\.)*)"(?:@([\w-]+)|\^\^<([^>]*)>)?/g;

function fromMatch([, iri, label, text, language, datatype]) {
  if (iri !== undefined) return { type: "uri", value: iri };
  if (label !== undefined) return { type: "bnode", value: label };
  // A node uses only those escapes that JSON has too.
  return { type: "literal", value: JSON.parse(`"${text}"`), "xml:lang": language, datatype };
}

export function readNTriples(text) {
  return text
    .split("\n")
    .filter(Boolean)
    .map((line) => {
      const [subject, predicate, object] = Array.from(line.matchAll(TERM), fromMatch);
      return { subject, predicate, object };
    });
}

/** Equal for equal terms, and what a `$name` parameter takes. */
export function toNTriples(term) {
  if (term.type === "uri") return `<${term.value}>`;
  if (term.type === "bnode") return `_:${term.value}`;
  const language = term["xml:lang"];
  return JSON.stringify(term.value) + (language ? `@${language}` : term.datatype ? `^^<${term.datatype}>` : "");
}
