// The query as a tree of sentences, of which one at a time is opened for editing.

import { h } from "../shared/dom.js";
import { shortenAmong } from "../shared/prefixes.js";
import { along, placeOf } from "./choices.js";
import { restrictionForm, subjectForm } from "./forms.js";
import { hasProperty, nameAfter, newNode, newRestriction, parts } from "./model.js";
import { restrictionSentence, subjectSentence } from "./sentences.js";

const button = (text, onclick, attributes) => h("button", { type: "button", onclick, ...attributes }, text);

function irisOf(query) {
  return query.subjects
    .flatMap((subject) => [...parts(subject)])
    .flatMap(({ is = [], any = [], restrictions = [] }) => [...is, ...any, ...restrictions.flatMap((each) => each.properties)]);
}

/** Returns `{ element, load(query), draw() }`. It edits the query in place, and calls `onChange` each time. */
export function tree(onChange) {
  const element = h("div", { class: "tree" });
  const editor = { query: null, short: null, changed: onChange, redraw };
  let opened = null;
  let sentences = new Map();

  function redraw(label) {
    draw();
    const control = label && element.querySelector(`[aria-label="${label}"]`);
    control?.focus();
    onChange();
    return control;
  }

  /** Opens `part` for editing; with null, only closes. A restriction left with no property is dropped. */
  function open(part, label) {
    const closed = opened;
    opened = part;
    for (const node of editor.query.subjects.flatMap((subject) => [...parts(subject)])) {
      node.restrictions &&= node.restrictions.filter((each) => each === part || hasProperty(each));
    }
    const control = redraw(label);
    if (!part) (sentences.get(closed) ?? element.querySelector(".add")).focus();
    return control;
  }

  function restrict(node) {
    node.restrictions.push(newRestriction());
    open(node.restrictions.at(-1), "Property").click();
  }

  function remove(list, part) {
    list.splice(list.indexOf(part), 1);
    open(null);
  }

  function showBox(node, isHidden) {
    function onchange({ target }) {
      node.output = target.checked;
      if (!node.variable) nameAfter(editor.query, node, null, "Value");
      onChange();
    }
    const label = `Show ${node.variable || "it"} in the results`;
    const state = { checked: node.output && !isHidden, disabled: isHidden };
    return h("input", { type: "checkbox", "aria-label": label, title: label, onchange, ...state });
  }

  function form(rows, removal) {
    const onkeydown = (event) => event.key === "Escape" && !event.defaultPrevented && open(null);
    const actions = [button("Done", () => open(null), { class: "primary" }), removal && button("Remove", removal)];
    return h("div", { class: "form", role: "group", "aria-label": "Editor", onkeydown }, rows, h("div", { class: "row actions" }, actions));
  }

  function sentence(part, words, firstControl) {
    const made = h("button", { type: "button", class: "sentence", title: "Edit", onclick: () => open(part, firstControl) }, words);
    sentences.set(part, made);
    return made;
  }

  function restrictionsOf(node, reached, isHidden, isSubject) {
    const place = placeOf(node, reached);
    const items = node.restrictions.map((each) => restrictionView(each, node.restrictions, place, isHidden));
    if (isSubject) items.push(h("li", {}, button("+ Add restriction", () => restrict(node), { class: "quiet add" })));
    return items.length > 0 && h("ul", {}, items);
  }

  function restrictionView(restriction, siblings, place, isInWithout) {
    const { object } = restriction;
    const isHidden = isInWithout || restriction.modality === "without";
    const about = `Add restriction on ${object.variable || "it"}`;
    const content =
      restriction === opened
        ? form(restrictionForm(restriction, place, editor), () => remove(siblings, restriction))
        : [
            sentence(restriction, restrictionSentence(restriction, editor.short, isHidden), "Property"),
            button("+", () => restrict(object), { class: "quiet small", "aria-label": about, title: about }),
          ];
    const below = restrictionsOf(object, along(place, restriction), isHidden, false);
    return h("li", {}, h("div", { class: "line" }, showBox(object, isHidden), content), below);
  }

  function subjectView(node, number) {
    const { subjects, sources } = editor.query;
    const place = { graph: sources, path: [] };
    const content =
      node === opened
        ? form(subjectForm(node, place, editor), subjects.length > 1 && (() => remove(subjects, node)))
        : sentence(node, subjectSentence(node, editor.short, number === 0), "Subject");
    const head = h("div", { class: "line subject" }, showBox(node, false), content);
    return h("div", {}, head, restrictionsOf(node, place, false, true));
  }

  function addSubject() {
    editor.query.subjects.push(newNode("Anything"));
    open(editor.query.subjects.at(-1), "Subject");
  }

  function draw() {
    sentences = new Map();
    editor.short = shortenAmong(irisOf(editor.query));
    const another = button("+ Or find something else", addSubject, { class: "quiet add" });
    element.replaceChildren(...editor.query.subjects.map(subjectView), another);
  }

  function load(query) {
    [editor.query, opened] = [query, null];
    draw();
  }

  return { element, load, draw };
}
