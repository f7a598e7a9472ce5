// The queries and updates that are running in the network, each with a way to cancel it.

import { getJson, latest, request, secret } from "../shared/api.js";
import { duration, h, size } from "../shared/dom.js";
import { empty, failure } from "../shared/states.js";
import { table } from "../shared/table.js";
import { section } from "../shared/tiles.js";

const SHOWN_CHARACTERS = 300;

export function runningQueries() {
  const [body, problem] = [h("div"), h("div")];
  const run = latest();
  let refusedSecret = null;

  async function cancel(id) {
    try {
      problem.replaceChildren();
      await request(`queries/${id}`, { method: "DELETE" });
    } catch (error) {
      // One that has ended meanwhile needs no cancelling.
      if (error.status !== 404) problem.replaceChildren(failure(error));
    }
    refresh();
  }

  function draw({ queries }) {
    const focused = body.contains(document.activeElement) && document.activeElement.dataset.id;
    const rows = queries.map(({ id, text, node, client, seconds, memory }) => [
      h("code", { title: text }, text.replace(/^\s*(prefix|base)\b[^>\n]*>/gim, "").trim().slice(0, SHOWN_CHARACTERS)),
      h("code", {}, node),
      client,
      duration(seconds * 1000),
      memory ? size(memory) : "–",
      h("button", { type: "button", "data-id": id, onclick: () => cancel(id) }, "Cancel"),
    ]);
    body.replaceChildren(rows.length ? table(["Text", "Node", "Client", "#Running for", "#Memory", ""], rows) : empty("Nothing is running"));
    [...body.querySelectorAll("button")].find((button) => button.dataset.id === focused)?.focus();
  }

  function fail(error) {
    if (error.status !== 401 && error.status !== 403) return body.replaceChildren(failure(error));
    refusedSecret = secret();
    const enter = h("button", { type: "button", onclick: () => dispatchEvent(new Event("atlas:settings")) }, "Enter the key");
    body.replaceChildren(empty("This needs the network key", "Give it as the secret.", h("br"), enter));
  }

  function refresh() {
    if (secret() !== refusedSecret) run((signal) => getJson("queries", {}, signal), draw, fail);
  }

  const element = section("Running queries", null, problem, body);
  element.classList.add("running");
  return { element, refresh };
}
