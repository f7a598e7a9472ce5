// The controls of the one subject or restriction that is being edited.
//
// `editor` has the `query`, its `short` names, `changed()` for an edit that needs no redrawing, and
// `redraw(label)`, which then moves the focus to the control with that label.

import { checkbox, h, select } from "../shared/dom.js";
import { chips } from "../shared/chips.js";
import { along, suggested, typedIri, typedValues, valueOf } from "./choices.js";
import { asVariable, hasProperty, nameAfter, parts } from "./model.js";

const MODALITIES = { "": "has", maybe: "maybe has", without: "without" };
const SUBJECT_KINDS = { "": "anything", any: "any of a type", is: "a resource" };
const OBJECT_KINDS = {
  ...SUBJECT_KINDS,
  equals: "equals",
  contains: "contains",
  moreThan: "more than",
  lessThan: "less than",
  between: "between",
  oneOf: "one of",
};
const ANY_PROPERTY = { label: "any property", hint: "variable" };

const line = (title, ...controls) => [h("span", { class: "muted" }, title), h("div", { class: "row" }, controls)];

function toggle(label, owner, key, editor) {
  const onchange = ({ target }) => ((owner[key] = target.checked), editor.redraw(label));
  return checkbox(label, { checked: owner[key], "aria-label": label, onchange }).element;
}

function nameBox(label, part, editor) {
  function oninput({ target }) {
    const name = asVariable(target.value);
    if (name !== target.value) target.value = name;
    Object.assign(part, { variable: name, isNamed: Boolean(name) });
    editor.changed();
  }
  return h("input", { class: "name", "aria-label": label, value: part.variable, spellcheck: "false", oninput });
}

function add(list, item) {
  if (!list.some((each) => JSON.stringify(each) === JSON.stringify(item))) list.push(item);
}

/** The members of a union, and a list to choose another from. */
function union(label, list, parameters, editor, onChange = () => {}) {
  const update = () => (onChange(), editor.redraw(label));
  const pick = (item) => (add(list, item.term.value), update());
  const placeholder = list.length ? "or…" : `Choose a ${label.toLowerCase()}…`;
  return [chips(list, editor.short, update), suggested(label, placeholder, parameters, pick).element];
}

function valuePickers(node, place, editor) {
  const others = editor.query.subjects.flatMap((subject) => [...parts(subject)]).filter((part) => part !== node);
  const variables = [...new Set(others.map((part) => part.variable).filter(Boolean))];
  const extras = (search) => typedValues(search, variables, node.test === "contains");
  const make = (label, onPick) => suggested(label, "Choose or type…", { what: "objects", ...place }, onPick, extras);
  if (node.test === "oneOf") {
    const update = () => editor.redraw("Value");
    return [chips(node.values, editor.short, update), make("Value", (item) => (add(node.values, valueOf(item)), update())).element];
  }
  return (node.test === "between" ? ["From", "To"] : ["Value"]).map((label, at) => {
    const box = make(label, (item) => ((node.values[at] = valueOf(item)), editor.redraw(label)));
    const value = node.values[at];
    if (value) box.set(value.type === "variable" ? { label: `?${value.value}` } : { term: value });
    return box.element;
  });
}

function condition(label, kinds, node, place, editor, onChange) {
  function onchange({ target: { value } }) {
    const isTest = !(value in SUBJECT_KINDS);
    const values = isTest ? node.values.filter(Boolean).slice(0, 1) : [];
    Object.assign(node, { kind: isTest ? "filter" : value, test: isTest ? value : "", is: [], any: [], values });
    onChange?.();
    editor.redraw(label);
  }
  const kind = select(kinds, node.kind === "filter" ? node.test : node.kind, { "aria-label": label, onchange });
  if (node.kind === "filter") return [kind, valuePickers(node, place, editor), toggle("not", node, "not", editor)];
  if (node.kind === "any") return [kind, union("Type", node.any, { what: "types", ...place }, editor, onChange)];
  if (node.kind === "is") return [kind, union("Resource", node.is, { what: "subjects", ...place }, editor, onChange)];
  return kind;
}

export function subjectForm(node, place, editor) {
  const rename = () => nameAfter(editor.query, node, node.any[0], node.is.length ? "Resource" : "Anything");
  const kinds = node.kind === "filter" ? OBJECT_KINDS : SUBJECT_KINDS;
  return [
    line("Find", condition("Subject", kinds, node, place, editor, rename)),
    line("Called", nameBox("Name", node, editor)),
  ];
}

export function restrictionForm(restriction, place, editor) {
  const { properties, object } = restriction;

  function update() {
    nameAfter(editor.query, object, restriction.reverse ? null : properties[0], restriction.reverse ? "Thing" : "Value");
    editor.redraw("Property");
  }

  function pick({ term }) {
    if (term) add(properties, term.value);
    else properties.length = 0;
    restriction.predicate = term ? null : { variable: "", output: true };
    if (!term) nameAfter(editor.query, restriction.predicate, null, "Property");
    update();
  }

  const onchange = ({ target }) => ((restriction.modality = target.value), editor.redraw("Modality"));
  const parameters = { what: "properties", ...place, reverse: restriction.reverse };
  const extras = (search) => (search ? typedIri(search) : [ANY_PROPERTY]);
  const placeholder = properties.length ? "or…" : restriction.predicate ? "any property" : "Choose a property…";
  const hideNamed = () => (object.output &&= object.kind !== "is");
  return [
    line(
      "Property",
      select(MODALITIES, restriction.modality, { "aria-label": "Modality", onchange }),
      chips(properties, editor.short, update),
      suggested("Property", placeholder, parameters, pick, extras).element,
      toggle("reverse", restriction, "reverse", editor),
    ),
    restriction.predicate && line("Called", nameBox("Property name", restriction.predicate, editor), toggle("show property", restriction.predicate, "output", editor)),
    hasProperty(restriction) && [
      line("Value", condition("Condition", OBJECT_KINDS, object, along(place, restriction), editor, hideNamed)),
      line("Called", nameBox("Name", object, editor)),
    ],
  ];
}
