// What is stored: the graphs, the largest classes and properties, and how the classes link.

import { encode, latest, request } from "../shared/api.js";
import { h, heading, stylesheet } from "../shared/dom.js";
import { graphView } from "../shared/graph.js";
import { navigable } from "../shared/keys.js";
import { empty, failure, waiting } from "../shared/states.js";
import { table } from "../shared/table.js";
import { shortAmong, termText, termView } from "../shared/terms.js";
import { figure, meter, section, tile, tiles } from "../shared/tiles.js";
import { graphsCard } from "./graphs.js";
import { largestClasses, largestProperties, linksOf } from "./overview.js";

const [MAX_GRAPHS, MAX_COUNTED, LISTED, DRAWN_CLASSES, DRAWN_LINKS, LISTED_LINKS] = [20, 1000, 15, 10, 14, 100];
const RDFS_LABEL = "<http://www.w3.org/2000/01/rdf-schema#label>";

const queryLink = (text) => `#/query?${encode({ text, union: true })}`;
const isNamed = ({ type }) => type === "uri";

const instancesLink = ({ value }) =>
  queryLink(`SELECT ?instance ?label\nWHERE {\n  ?instance a <${value}>\n  OPTIONAL { ?instance ${RDFS_LABEL} ?label }\n}\nLIMIT 1000`);
const usesLink = ({ value }) => queryLink(`SELECT ?subject ?value\nWHERE { ?subject <${value}> ?value }\nLIMIT 1000`);
const pairsLink = ({ from, property, to }) =>
  queryLink(`SELECT ?from ?to\nWHERE {\n  ?from a <${from.value}> ; <${property.value}> ?to .\n  ?to a <${to.value}>\n}\nLIMIT 1000`);

function named(term, short, href) {
  const view = termView(term, { short });
  if (isNamed(term)) view.href = href;
  return view;
}

function keyed(view) {
  navigable(view.querySelector("table"), [1, 0]);
  return view;
}

function ranking(items, titles, linkOf) {
  const shown = items.slice(0, LISTED);
  const short = shortAmong(shown.map(({ term }) => term));
  const rows = shown.map(({ term, count }) => [named(term, short, linkOf(term)), meter(count / shown[0].count), figure(count)]);
  return rows.length ? keyed(table(titles, rows)) : empty("No statement gives anything a class");
}

function linksView(found) {
  const links = found.filter(({ to }) => isNamed(to)).slice(0, LISTED_LINKS);
  if (!links.length) return empty("The largest classes do not link to any class");
  // One arrow stands for all the properties that lead from one class to another.
  const arrows = [...Map.groupBy(links, ({ from, to }) => `${from.value} ${to.value}`).values()].slice(0, DRAWN_LINKS);
  const classes = [...new Map(arrows.flatMap(([{ from, to }]) => [from, to]).map((term) => [term.value, term])).values()];
  const short = shortAmong(links.flatMap(({ from, property, to }) => [from, property, to]));
  const place = ({ value }) => classes.findIndex((term) => term.value === value);
  const nodes = classes.map((term) => ({ text: termText(term, short), title: term.value, href: instancesLink(term) }));
  const edges = arrows.map((all) => ({
    from: place(all[0].from),
    to: place(all[0].to),
    text: termText(all[0].property, short) + (all.length > 1 ? ` +${all.length - 1}` : ""),
    title: all.map(({ property }) => property.value).join("\n"),
  }));
  const rows = links.map((link) => [
    named(link.from, short, instancesLink(link.from)),
    named(link.property, short, pairsLink(link)),
    named(link.to, short, instancesLink(link.to)),
  ]);
  return [
    h("div", { class: "scroll canvas" }, graphView(nodes, edges, "The classes and their links; they are also listed below")),
    h("details", {}, h("summary", { class: "bar" }, "As a list"), keyed(table(["From", "Property", "To"], rows))),
  ];
}

function nothingYet() {
  return h(
    "div",
    { class: "card nothing" },
    empty(
      "There are no statements yet",
      h("p", {}, h("a", { href: "#/publish" }, "Publish a file, or paste some Turtle"), ". From a terminal, that is:"),
      h("pre", {}, `atlas publish FILE --url ${new URL(".", document.baseURI).href.replace(/\/$/, "")}`),
      h("p", {}, "Or try the ", h("a", { href: "#/query" }, "Query page"), ", whose examples add a little data."),
    ),
  );
}

/** Each part is drawn when it arrives, so that a slow one holds up no other. */
function overview(graphs, signal, onChange) {
  const fill = (place, promise, view) =>
    promise.then(view).then(
      (content) => place.replaceChildren(...[content].flat()),
      (error) => signal.aborted || place.replaceChildren(failure(error)),
    );
  const [classesPlace, propertiesPlace, linksPlace] = [0, 1, 2].map(() => h("div", {}, waiting("Counting…")));
  const [classCount, propertyCount] = [h("span", {}, "…"), h("span", {}, "…")];
  const [classes, properties] = [largestClasses, largestProperties].map((ask) => ask(MAX_COUNTED + 1, signal));
  const drawn = (items) => items.map(({ term }) => term).filter(isNamed).slice(0, DRAWN_CLASSES);
  const amount = ({ length }) => (length > MAX_COUNTED ? `Over ${figure(MAX_COUNTED)}` : figure(length));
  for (const [place, items] of [[classCount, classes], [propertyCount, properties]]) {
    items.then(amount, () => "–").then((text) => (place.textContent = text));
  }
  const done = Promise.all([
    fill(classesPlace, classes, (items) => ranking(items, ["Class", "", "#Instances"], instancesLink)),
    fill(propertiesPlace, properties, (items) => ranking(items, ["Property", "", "#Statements"], usesLink)),
    fill(linksPlace, classes.then((items) => linksOf(drawn(items), signal)), linksView),
  ]);
  const parts = [
    tiles(
      tile("Statements", figure(graphs.statements), "in all graphs"),
      tile("Graphs", figure(graphs.total), "that have statements"),
      tile("Classes", classCount, "that have instances"),
      tile("Properties", propertyCount, "in use"),
    ),
    graphsCard(graphs, onChange),
    h("div", { class: "rankings" }, section("Largest classes", null, classesPlace), section("Largest properties", null, propertiesPlace)),
    section("How the classes link", h("span", { class: "muted" }, "From a sample of the largest"), linksPlace),
  ];
  return { parts, done };
}

export async function mount(element) {
  await stylesheet(import.meta.resolve("./page.css"));
  const body = h("div", { class: "stack" }, waiting("Counting…"));
  element.append(heading("Data", "What the network holds now."), body);
  const run = latest();
  let shownVersion = null;

  async function load(signal) {
    const response = await request("graphs", { parameters: { limit: MAX_GRAPHS }, signal });
    const [version, graphs] = [response.headers.get("Atlas-Version"), await response.json()];
    if (version === shownVersion) return;
    shownVersion = null;
    const { parts, done } = graphs.total ? overview(graphs, signal, refresh) : { parts: [nothingYet()] };
    body.replaceChildren(...parts);
    await done;
    if (!signal.aborted && !body.querySelector(".failure")) shownVersion = version;
  }

  function refresh() {
    run(load, () => {}, (error) => ((shownVersion = null), body.replaceChildren(failure(error))));
  }

  for (const change of ["atlas:prefixes", "atlas:secret"]) {
    addEventListener(change, () => ((shownVersion = null), element.hidden || refresh()));
  }
  return { show: refresh, hide: run.cancel };
}
