// Buttons that change something on the node, for the lists of saved queries and of sources.

import { h } from "../shared/dom.js";
import { failure } from "../shared/states.js";

/** Returns the element `problem`, which shows the last failure, and two ways to run work that may fail. */
export function actions() {
  const problem = h("div");

  async function attempt(control, work) {
    control.disabled = true;
    problem.replaceChildren();
    try {
      await work();
    } catch (error) {
      problem.replaceChildren(failure(error));
    }
    control.disabled = false;
  }

  const action = (text, name, work) =>
    h("button", { type: "button", class: "quiet small", "aria-label": `${text} ${name}`, onclick: ({ target }) => attempt(target, work) }, text);

  return { problem, attempt, action };
}

export const moment = (text) => new Date(text).toLocaleString("en", { dateStyle: "medium", timeStyle: "short" });
