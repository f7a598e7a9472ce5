// The sources that the network has loaded from the web.

import { getJson, latest, request } from "../shared/api.js";
import { h } from "../shared/dom.js";
import { table } from "../shared/table.js";
import { actions, moment } from "./actions.js";

/** Returns `{ element, list() }`. The element is hidden while there are none. */
export function fetched({ onRefresh, onRemove }) {
  const { problem, action } = actions();
  const body = h("div");
  const element = h("div", { class: "card flush saved", hidden: true }, h("div", { class: "row bar" }, h("h2", {}, "Sources from the web")), problem, body);
  const run = latest();

  async function change(method, url, then) {
    await request("sources", { method, parameters: { url } });
    list();
    then(url);
  }

  function row({ url, statements, refreshed }) {
    const buttons = [
      action("Refresh", url, () => change("POST", url, onRefresh)),
      action("Remove", url, () => confirm(`Remove the copy of ${url}?`) && change("DELETE", url, onRemove)),
    ];
    return [url, statements.toLocaleString("en"), moment(refreshed), h("div", { class: "row end" }, buttons)];
  }

  function listed({ items }) {
    element.hidden = !items.length;
    body.replaceChildren(table(["URL", "#Statements", "Refreshed", ""], items.map(row)));
  }

  const list = () => run((signal) => getJson("sources", {}, signal), listed, () => listed({ items: [] }));
  return { element, list };
}
