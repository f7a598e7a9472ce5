// Finished parts of a query, read as plain sentences.

import { valueView } from "../shared/chips.js";
import { h } from "../shared/dom.js";
import { uri } from "../shared/terms.js";
import { hasFilter } from "./model.js";

const TESTS = {
  equals: ["equal to", "not equal to"],
  contains: ["containing", "not containing"],
  moreThan: ["more than", "not more than"],
  lessThan: ["less than", "not less than"],
  between: ["between", "not between"],
  oneOf: ["one of", "none of"],
};
const VERBS = {
  "": ["has", "is the"],
  maybe: ["maybe has", "maybe is the"],
  without: ["has no", "is not the"],
};

const joined = (views, word) => views.flatMap((view, place) => (place ? [word, view] : [view]));
const spaced = (...phrases) => joined(phrases.filter(Boolean), " ");
const either = (iris, short) => joined(iris.map((iri) => h("b", {}, valueView(uri(iri), short))), " or ");
const nameOf = ({ variable }) => variable && h("var", {}, variable);

function filterPhrase(node, short) {
  if (!hasFilter(node)) return null;
  const values = node.values.map((value) => h("b", {}, valueView(value, short)));
  return spaced(TESTS[node.test][Number(node.not)], joined(values, node.test === "between" ? " and " : ", "));
}

function conditions(node, short) {
  return [
    node.is.length && either(node.is, short),
    node.any.length && ["any ", either(node.any, short)],
    filterPhrase(node, short),
  ].filter(Boolean);
}

export function subjectSentence(node, short, isFirst) {
  const described = node.is.length || node.any.length;
  return spaced(isFirst ? "Find" : "or find", !described && (nameOf(node) || "anything"), ...conditions(node, short), node.restrictions.length && "that");
}

export function restrictionSentence({ modality, properties, predicate, reverse, object }, short, isHidden) {
  const property = properties.length ? either(properties, short) : spaced("property", nameOf(predicate));
  const said = conditions(object, short);
  const name = !isHidden && !object.is.length && !object.any.length && nameOf(object);
  return spaced(
    VERBS[modality][Number(reverse)],
    property,
    reverse && "of",
    name || (reverse && !object.is.length && !object.any.length && "anything"),
    ...said,
    object.restrictions.length && "that",
  );
}
