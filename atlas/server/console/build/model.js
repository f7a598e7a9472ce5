// The query being built, and its conversion to and from MashQL. Unfinished parts are left out of the MashQL.

import { shorten } from "../shared/prefixes.js";

export const XSD = "http://www.w3.org/2001/XMLSchema#";
const PREDECLARED = {
  rdf: "http://www.w3.org/1999/02/22-rdf-syntax-ns#",
  rdfs: "http://www.w3.org/2000/01/rdf-schema#",
  xsd: XSD,
};

/** `kind` is the condition that the editor shows: "", "is", "any" or "filter". `values` are SPARQL JSON terms. */
export function newNode(variable = "") {
  return { variable, output: true, kind: "", is: [], any: [], test: "", not: false, values: [], restrictions: [] };
}

/** `properties` are alternatives. With none, `predicate` stands for any property, if it is set. */
export const newRestriction = () => ({ modality: "", properties: [], predicate: null, reverse: false, object: newNode() });

export const newQuery = () => ({ sources: [], subjects: [newNode("Anything")] });

export const hasProperty = (restriction) => restriction.properties.length > 0 || restriction.predicate !== null;

export function hasFilter({ test, values }) {
  return Boolean(test && values[0] && (test !== "between" || values[1]));
}

export function* parts(node) {
  yield node;
  for (const { predicate, object } of node.restrictions) {
    if (predicate) yield predicate;
    yield* parts(object);
  }
}

export const asVariable = (text) => text.replace(/[^\p{L}0-9_]/gu, "").replace(/^[0-9_]+/, "");

/** Names `part` after an IRI, unless the user has named it. Two parts with one name would have to be equal. */
export function nameAfter(query, part, iri, otherwise) {
  if (part.isNamed) return;
  const word = (iri && asVariable(shorten(iri).local)) || otherwise;
  const stem = word[0].toUpperCase() + word.slice(1);
  const arm = query.subjects.map((subject) => [...parts(subject)]).find((all) => all.includes(part));
  const taken = new Set(arm.filter((other) => other !== part).map((other) => other.variable));
  let name = stem;
  for (let number = 2; taken.has(name); number++) name = stem + number;
  const compared = arm.flatMap((other) => other.values ?? []).filter((value) => value?.type === "variable");
  for (const value of compared) if (value.value === part.variable) value.value = name;
  part.variable = name;
}

export function toMashql({ sources, subjects, limit }) {
  const prefixes = { ...PREDECLARED };
  const iri = (full) => {
    const namespace = full.match(/^.*[#/](?=[A-Za-z_][\w-]*$)/)?.[0];
    if (namespace && !Object.values(prefixes).includes(namespace)) {
      const { prefix, local } = shorten(full);
      const known = namespace + local === full && prefix.match(/^([A-Za-z][\w-]*):$/)?.[1];
      prefixes[known && !(known in prefixes) ? known : `ns${Object.keys(prefixes).length - 2}`] = namespace;
    }
    return full;
  };
  const iris = (list) => (list.length > 1 ? list.map(iri) : list.map(iri)[0]);
  const named = ({ variable, output }, hidden) => (variable ? { variable, output: (output && !hidden) || undefined } : {});

  function value(term) {
    if (term.type === "uri") return { iri: iri(term.value) };
    if (term.type === "variable") return { variable: term.value };
    const language = term["xml:lang"];
    if (language) return { value: term.value, language };
    return term.datatype ? { value: term.value, datatype: term.datatype } : term.value;
  }

  function filter({ test, not, values }) {
    const plain = { [test]: test === "between" || test === "oneOf" ? values.map(value) : value(values[0]) };
    return not ? { not: plain } : plain;
  }

  function node(given, hidden = false) {
    const restrictions = given.restrictions.filter(hasProperty).map((each) => restriction(each, hidden));
    return {
      ...((given.is.length !== 1 || given.output || given.isNamed) && named(given, hidden)),
      is: iris(given.is),
      any: iris(given.any),
      filter: hasFilter(given) ? filter(given) : undefined,
      restrictions: restrictions.length ? restrictions : undefined,
    };
  }

  function restriction({ modality, properties, predicate, reverse, object }, hidden) {
    hidden ||= modality === "without";
    const property = iris(properties) ?? named(predicate, hidden);
    return { modality: modality || undefined, property, reverse: reverse || undefined, object: node(object, hidden) };
  }

  const arms = subjects.map((subject) => node(subject));
  const from = sources.length ? sources : undefined;
  for (const name of Object.keys(PREDECLARED)) delete prefixes[name];
  return { prefixes, from, ...(arms.length > 1 ? { union: arms } : { subject: arms[0] }), limit };
}

export function fromMashql(text) {
  // A number's own digits are kept where the browser gives them.
  const json = JSON.parse(text, (key, value, context) => {
    if (typeof value !== "number" || key === "limit") return value;
    const written = context?.source ?? String(value);
    return { value: written, datatype: XSD + (/e/i.test(written) ? "double" : written.includes(".") ? "decimal" : "integer") };
  });
  const prefixes = new Map(Object.entries({ ...PREDECLARED, ...json.prefixes }));
  const iri = (written) => written.replace(/^([^:]*):(?!\/\/)/, (whole, prefix) => prefixes.get(prefix) ?? whole);
  const iris = (given = []) => [given].flat().map(iri);
  const named = ({ variable = "", output = false }) => ({ variable, output, isNamed: Boolean(variable) });

  function term(given) {
    if (typeof given === "string") return { type: "literal", value: given };
    if (typeof given === "boolean") return { type: "literal", value: String(given), datatype: `${XSD}boolean` };
    if (given.iri) return { type: "uri", value: iri(given.iri) };
    if (given.variable) return { type: "variable", value: given.variable };
    return { type: "literal", value: given.value, "xml:lang": given.language, datatype: given.datatype && iri(given.datatype) };
  }

  function node(given = {}) {
    const read = { ...newNode(), ...named(given), is: iris(given.is), any: iris(given.any) };
    let { filter } = given;
    for (; filter?.not; filter = filter.not) read.not = !read.not;
    for (const [test, values] of Object.entries(filter ?? {})) Object.assign(read, { test, values: [values].flat().map(term) });
    read.kind = read.is.length ? "is" : read.any.length ? "any" : filter ? "filter" : "";
    read.restrictions = (given.restrictions ?? []).map(({ modality = "", property, reverse = false, object }) => {
      const isListed = typeof property === "string" || Array.isArray(property);
      const [properties, predicate] = isListed ? [iris(property), null] : [[], named(property)];
      return { modality, properties, predicate, reverse, object: node(object) };
    });
    return read;
  }

  return { sources: iris(json.from), subjects: (json.union ?? [json.subject]).map((each) => node(each)), limit: json.limit };
}
