// They work on any data, and the first update gives an empty network something to find.

const EX = "PREFIX ex: <http://example.org/>\n";

export const EXAMPLES = [
  { name: "Some statements", lang: "sparql", text: "SELECT ?s ?p ?o\nWHERE { ?s ?p ?o }\nLIMIT 100" },
  {
    name: "Classes by size",
    lang: "sparql",
    text: "SELECT ?class (COUNT(*) AS ?instances)\nWHERE { ?s a ?class }\nGROUP BY ?class\nORDER BY DESC(?instances)",
  },
  {
    name: "Named graphs",
    lang: "sparql",
    text: "SELECT ?graph (COUNT(*) AS ?statements)\nWHERE { GRAPH ?graph { ?s ?p ?o } }\nGROUP BY ?graph",
  },
  {
    name: "Add sample machines (SPARQL Update)",
    lang: "sparql-update",
    text: `${EX}INSERT DATA {
  ex:aspen a ex:Machine ; ex:cores 8 .
  ex:birch a ex:Machine ; ex:cores 32 .
  ex:render a ex:Service ; ex:runsOn ex:birch .
}`,
  },
  {
    name: "Services on large machines (RQL)",
    lang: "rql",
    text: "select S, M, N\nfrom {S}ex:runsOn{M}.ex:cores{N}\nwhere N >= 16\nusing namespace ex=&http://example.org/",
  },
  {
    name: "Services on large machines (TPQL)",
    lang: "tpql",
    text: `${EX}?s, ?m, ?n : (?s, ex:runsOn, ?m) AND (?m, ex:cores, ?n) AND (?n >= 16)`,
  },
  {
    name: "Upgrade a machine (RUL)",
    lang: "rul",
    text: "replace ex:cores(&http://example.org/birch, 32 <- 64)\nusing namespace ex=&http://example.org/",
  },
];
