// A button that opens a list of actions.

import { h } from "../shared/dom.js";

/** `set(items)` fills it with items that each have a `name`. */
export function menu(title, onChoose) {
  const list = h("div", { class: "menu-list", hidden: true });
  const button = h("button", { type: "button", "aria-expanded": "false", onclick: () => toggle(list.hidden) }, title);
  const leaving = (event) => element.contains(event.relatedTarget) || toggle(false);
  const element = h("div", { class: "menu", onfocusout: leaving, onkeydown: pressed }, button, list);

  function toggle(open) {
    list.hidden = !open;
    button.ariaExpanded = String(open);
    if (!open) return;
    const overhang = element.getBoundingClientRect().left + list.offsetWidth - document.body.clientWidth + 12;
    list.style.left = `${-Math.max(0, overhang)}px`;
    list.firstChild.focus();
  }

  function pressed(event) {
    if (event.key === "Escape") {
      toggle(false);
      button.focus();
    } else if (!list.hidden && (event.key === "ArrowDown" || event.key === "ArrowUp")) {
      event.preventDefault();
      event.target[event.key === "ArrowDown" ? "nextSibling" : "previousSibling"]?.focus();
    }
  }

  function set(items) {
    const choose = (item) => (button.focus(), toggle(false), onChoose(item));
    button.disabled = !items.length;
    list.replaceChildren(...items.map((item) => h("button", { type: "button", onclick: () => choose(item) }, item.name)));
  }

  // Safari does not focus a clicked button, so the list would close before the click landed.
  list.addEventListener("mousedown", (event) => event.preventDefault());
  return { element, set };
}
