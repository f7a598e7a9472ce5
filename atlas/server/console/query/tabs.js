// The row of tabs above the editor. Each has a text with its options, and all are kept in the browser.

import { h } from "../shared/dom.js";
import { recall, remember } from "../shared/storage.js";

const MAX_REMEMBERED_TEXT = 20_000;

/** A tab is `{ name, state }`. `onOpen(tab)` is called when one comes to the front, and `onClose(tab)` when it has gone. */
export function tabs(firstState, { onOpen, onClose }) {
  const all = recall("tabs", [{ name: "Query 1", state: recall("draft", firstState) }]);
  const list = h("div", { class: "row tab-list", role: "tablist", "aria-label": "Open queries", onkeydown: pressed });
  const adder = h("button", { type: "button", class: "quiet", "aria-label": "New tab", title: "New tab", accesskey: "n", onclick: () => add({}) }, "+");
  let current = all[recall("tab", 0)] ?? all[0];

  function keep() {
    const small = ({ name, state }) => ({ name, state: (state.text ?? "").length < MAX_REMEMBERED_TEXT ? state : {} });
    remember("tabs", all.map(small));
    remember("tab", all.indexOf(current));
  }

  function open(tab) {
    current = tab;
    list.replaceChildren(...all.map(view));
    keep();
    onOpen(tab);
  }

  function view(tab) {
    const isOpen = tab === current;
    const name = h("button", { type: "button", role: "tab", "aria-selected": String(isOpen), tabindex: isOpen ? 0 : -1, onclick: () => open(tab) }, tab.name);
    const closer = h("button", { type: "button", "aria-label": `Close ${tab.name}`, tabindex: -1, onclick: () => close(tab) }, "×");
    return h("span", { class: "query-tab" }, name, all.length > 1 && closer);
  }

  function add(state) {
    const numbers = all.map(({ name }) => Number(name.split(" ").at(-1)));
    all.push({ name: `Query ${Math.max(...numbers) + 1}`, state });
    open(all.at(-1));
  }

  function close(tab) {
    const at = all.indexOf(tab);
    all.splice(at, 1);
    onClose(tab);
    open(tab === current ? all[Math.max(0, at - 1)] : current);
  }

  function pressed({ key }) {
    const step = { ArrowLeft: -1, ArrowRight: 1 }[key];
    if (step) open(all.at((all.indexOf(current) + step) % all.length));
    else if (key === "Delete" && all.length > 1) close(current);
    else return;
    list.querySelector("[aria-selected=true]").focus();
  }

  return {
    element: h("div", { class: "row tabs" }, list, adder),
    start: () => open(current),
    add,
    update: (state) => ((current.state = state), keep()),
  };
}
