// A searchable list that loads as it is scrolled: an ARIA combobox.

import { latest } from "./api.js";
import { h, newId, select } from "./dom.js";
import { shortAmong, termText, termView } from "./terms.js";

const PAGE = 50;
const TYPING_PAUSE = 120;

/**
 * An item is `{ term, label, count }` as /suggest gives it, or `{ label, hint }` with anything else.
 *
 * - `load({ search, order, limit, offset }, signal)` gives a page of items.
 * - `extras(search)` gives items to list first, such as "anything" or the typed text.
 * - `orders` maps each `order` to its text; without it there is no choice of order.
 *
 * Returns `{ element, input, set(item) }`.
 */
export function picker({ label, placeholder = "Search…", load, onPick, extras = () => [], orders }) {
  const list = h("ul", { id: newId(), role: "listbox", "aria-label": "Choices", tabindex: -1, onscroll: loadIfNearEnd });
  const note = h("span", { class: "grow", role: "status" });
  const order = orders && select(orders, null, { "aria-label": "Order", onchange: () => (input.focus(), open()) });
  const popup = h("div", { class: "picker-popup", hidden: true }, list, h("footer", {}, note, order));
  const input = h("input", {
    role: "combobox",
    "aria-label": label,
    "aria-controls": list.id,
    "aria-expanded": "false",
    "aria-autocomplete": "list",
    autocomplete: "off",
    spellcheck: "false",
    placeholder,
    onclick: () => popup.hidden && (input.select(), open()),
    oninput: typed,
    onkeydown: pressed,
  });
  const leaving = (event) => element.contains(event.relatedTarget) || close();
  const element = h("div", { class: "picker", onfocusout: leaving }, input, popup);
  const run = latest();
  let [chosen, search, loaded, items, active, hasMore, timer] = [null, "", [], [], -1, false, 0];

  function typed() {
    search = input.value.trim();
    open(TYPING_PAUSE);
  }

  function open(pause = 0) {
    clearTimeout(timer);
    run.cancel();
    [loaded, active, hasMore] = [[], -1, false];
    popup.hidden = false;
    input.ariaExpanded = "true";
    const overhang = element.getBoundingClientRect().left + popup.offsetWidth - document.body.clientWidth + 8;
    popup.style.left = `${-Math.max(0, overhang)}px`;
    draw("Searching…");
    timer = setTimeout(loadPage, pause);
  }

  function close() {
    clearTimeout(timer);
    run.cancel();
    popup.hidden = true;
    input.ariaExpanded = "false";
    input.removeAttribute("aria-activedescendant");
    set(chosen);
  }

  function set(item) {
    [chosen, search] = [item, ""];
    input.value = item ? item.label || termText(item.term) : "";
    input.title = item?.term?.value ?? "";
  }

  function pick(item) {
    chosen = item;
    input.focus();
    close();
    onPick(item);
  }

  function loadPage() {
    hasMore = false;
    const asked = { search, order: order?.value, limit: PAGE, offset: loaded.length };
    const arrived = (page) => {
      loaded.push(...page);
      hasMore = page.length === PAGE;
      draw(loaded.length ? `${loaded.length}${hasMore ? "+" : ""} found` : "Nothing found");
    };
    run((signal) => load(asked, signal), arrived, (error) => draw(error.message));
  }

  function loadIfNearEnd() {
    if (hasMore && list.scrollTop + 1.5 * list.clientHeight > list.scrollHeight) loadPage();
  }

  function draw(text) {
    items = [...extras(search), ...loaded];
    const short = shortAmong(items.map((item) => item.term));
    list.replaceChildren(...items.map((item, place) => option(item, place, short)));
    note.textContent = text;
    activate(active);
  }

  function option(item, place, short) {
    const name = item.term && termText(item.term, short);
    const isNamed = item.label && !name?.endsWith(item.label);
    return h(
      "li",
      { id: `${list.id}-${place}`, role: "option", title: item.term?.value, onclick: () => pick(item) },
      isNamed ? h("span", {}, item.label) : termView(item.term, { link: false, short }),
      (item.hint || (isNamed && name)) && h("small", {}, item.hint || name),
      item.count > 0 && h("small", {}, item.count.toLocaleString("en")),
    );
  }

  function activate(place) {
    active = place;
    [...list.children].forEach((each, at) => (each.ariaSelected = String(at === place)));
    if (list.children[place]) input.setAttribute("aria-activedescendant", list.children[place].id);
  }

  function pressed(event) {
    const step = { ArrowDown: 1, ArrowUp: -1, PageDown: 10, PageUp: -10 }[event.key];
    if (step && popup.hidden) open();
    else if (step) {
      activate(Math.max(0, Math.min(items.length - 1, active + step)));
      list.children[active]?.scrollIntoView({ block: "nearest" });
    } else if (event.key === "Enter" && !popup.hidden) {
      if (items.length) pick(items[Math.max(active, 0)]);
    } else if (event.key === "Escape" && !popup.hidden) close();
    else return;
    event.preventDefault();
  }

  return { element, input, set };
}
