// The shell. A page is a folder whose page.js exports `mount(element)`. It is mounted on its first
// visit and then kept, so work in progress survives a look at another page. `mount` may return
// `{ show(parameters), hide() }`, which are called on each visit and on leaving.

import { applyTheme, openSettings } from "./settings.js";
import { h } from "./shared/dom.js";
import { failure } from "./shared/states.js";

const TITLES = new Map([
  ["data", "Data"],
  ["query", "Query"],
  ["build", "Build"],
  ["relate", "Relate"],
  ["publish", "Publish"],
  ["shapes", "Shapes"],
  ["network", "Network"],
  ["search", "Search"],
  ["resource", "Resource"],
]);

const pages = new Map();
let current = null;

function open(name) {
  const element = h("section", { class: `page ${name}-page`, "aria-label": TITLES.get(name) });
  document.querySelector("main").append(element);
  const hooks = import(`./${name}/page.js`)
    .then((module) => module.mount(element))
    .catch((error) => element.replaceChildren(failure(error)));
  return { element, hooks };
}

async function route() {
  const [, asked, query] = location.hash.match(/^#\/(\w+)\??(.*)$/s) ?? [];
  const name = TITLES.has(asked) ? asked : "data";
  if (!pages.has(name)) pages.set(name, open(name));
  const previous = current;
  const page = (current = pages.get(name));
  for (const each of pages.values()) each.element.hidden = each !== page;
  for (const link of document.querySelectorAll(".top nav a")) {
    link.ariaCurrent = link.hash === `#/${name}` ? "page" : null;
  }
  document.title = `${TITLES.get(name)} · Atlas`;
  if (previous && previous !== page) previous.hooks.then((hooks) => hooks?.hide?.());
  const hooks = await page.hooks;
  if (current === page) hooks?.show?.(new URLSearchParams(query));
}

applyTheme();
document.querySelector("#settings").addEventListener("click", openSettings);
document.querySelector("#search").addEventListener("submit", (event) => {
  event.preventDefault();
  location.hash = `#/search?${new URLSearchParams({ q: event.target.querySelector("input").value })}`;
});
addEventListener("atlas:settings", openSettings);
addEventListener("hashchange", route);
route();
