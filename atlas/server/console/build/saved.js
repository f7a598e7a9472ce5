// Saved queries: each is a source for other queries, and has a URL.

import { getJson, latest, request, url } from "../shared/api.js";
import { h } from "../shared/dom.js";
import { empty, failure } from "../shared/states.js";
import { table } from "../shared/table.js";
import { actions, moment } from "./actions.js";

/** Returns `{ element, list() }`. `current()` gives the MashQL to save. */
export function saved({ current, onOpen, onPipe, onChange }) {
  const name = h("input", {
    "aria-label": "Name to save under",
    placeholder: "recent-articles",
    required: true,
    pattern: "[A-Za-z0-9][A-Za-z0-9._\\-]{0,99}",
    title: "Letters, digits, dots, dashes and underscores",
  });
  const { problem, attempt, action } = actions();
  const body = h("div");
  const run = latest();
  let [names, openedName] = [[], null];

  async function change(method, which, mashql) {
    await request(`mashups/${which}`, { method, body: mashql && JSON.stringify(mashql, null, 2) });
    list();
    onChange();
  }

  function save(event) {
    event.preventDefault();
    const replacesAnother = names.includes(name.value) && name.value !== openedName;
    if (replacesAnother && !confirm(`Replace the saved query ${name.value}?`)) return;
    attempt(saveButton, async () => {
      await change("PUT", name.value, current());
      openedName = name.value;
    });
  }

  async function open(which) {
    onOpen(await (await request(`mashups/${which}`, { headers: { Accept: "application/json" } })).text());
    name.value = openedName = which;
  }

  function row(item) {
    const buttons = [
      action("Open", item.name, () => open(item.name)),
      action("Pipe from", item.name, () => (onPipe(item.graph), (name.value = ""), (openedName = null))),
      action("Refresh", item.name, () => change("POST", item.name)),
      action("Delete", item.name, () => confirm(`Delete the saved query ${item.name}?`) && change("DELETE", item.name)),
    ];
    return [
      h("a", { href: url(`mashups/${item.name}`) }, item.name),
      item.statements.toLocaleString("en"),
      moment(item.refreshed),
      h("div", { class: "row end" }, buttons),
    ];
  }

  function listed({ items }) {
    names = items.map((item) => item.name);
    body.replaceChildren(
      items.length
        ? table(["Name", "#Statements", "Refreshed", ""], items.map(row))
        : empty("No saved queries yet", "Saving keeps the statements that a query matches, as a source for other queries."),
    );
  }

  const list = () => run((signal) => getJson("mashups", {}, signal), listed, (error) => body.replaceChildren(failure(error)));
  const saveButton = h("button", {}, "Save");
  const bar = h("form", { class: "row bar", onsubmit: save }, h("h2", { class: "grow" }, "Saved queries"), h("div", { class: "row" }, name, saveButton));
  return { element: h("div", { class: "card flush saved" }, bar, problem, body), list };
}
