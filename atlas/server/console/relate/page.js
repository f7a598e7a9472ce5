import { encode, getJson, latest } from "../shared/api.js";
import { chips } from "../shared/chips.js";
import { checkbox, counted, field, h, heading, select, stylesheet } from "../shared/dom.js";
import { picker } from "../shared/picker.js";
import { expand, shortenAmong } from "../shared/prefixes.js";
import { suggested } from "../shared/resources.js";
import { empty, failure, waiting } from "../shared/states.js";
import { termView, uri } from "../shared/terms.js";
import { asTerm, drawing, walk } from "./drawing.js";

const LENGTHS = Object.fromEntries([1, 2, 3, 4, 5, 6, 7, 8].map((length) => [length, counted(length, "step")]));
const LIMITS = { 10: "10 paths", 25: "25 paths", 100: "100 paths" };
const LAYERS = {
  "": "All but the schema",
  instances: "Instances only",
  schema: "The schema only",
  all: "Everything",
};

const suggestions = (asked, signal) => suggested({ what: "subjects", ...asked }, signal);

function typedIri(text) {
  const iri = expand(text) ?? text.match(/^<?([a-z][\w+.-]*:[^\s<>]+)>?$/i)?.[1];
  return iri ? [{ term: uri(iri), label: iri, hint: "as typed" }] : [];
}

/** Returns `{ element, chosen, set(iris) }`: the only properties to follow. */
function propertyChoice(onChange) {
  const chosen = [];
  const list = h("span", { class: "chosen" });
  const load = async (asked, signal) => (await getJson("suggest", { what: "properties", ...asked }, signal)).items;
  const onPick = ({ term }) => (set([...chosen, term.value]), onChange());
  const box = picker({ label: "Only along", load, extras: typedIri, onPick });

  function set(iris) {
    chosen.splice(0, Infinity, ...new Set(iris));
    box.set(null);
    box.input.placeholder = chosen.length ? "and…" : "Any property";
    list.replaceChildren(...chips(chosen, shortenAmong(chosen), () => (set([...chosen]), onChange())));
  }

  set([]);
  return { element: h("div", { class: "row" }, list, box.element), chosen, set };
}

function pathView(path, start, picture) {
  const resources = walk(path, start).map((name) => termView(asTerm(name), picture));
  const step = ({ s, p }, at) => {
    const isForward = s === walk(path, start)[at];
    const property = termView(uri(p), { ...picture, link: false });
    return [" ", h("span", { class: "step" }, isForward ? [property, " →"] : ["← ", property]), " ", resources[at + 1]];
  };
  const [on, off] = [() => picture.light(path), () => picture.light(null)];
  return h("li", { onmouseenter: on, onfocusin: on, onmouseleave: off, onfocusout: off }, resources[0], path.map(step));
}

function missed(leftOut, length) {
  const names = leftOut.flatMap((name, at) => [at ? ", " : " Not followed: ", termView(uri(name), { link: false })]);
  return empty("No path", `Nothing joins the two within ${LENGTHS[length]}. Try allowing more.`, ...names);
}

function found({ paths, complete, left_out: leftOut }, { from, max_length: length }) {
  if (!paths.length) return [missed(leftOut, length)];
  const picture = drawing(paths, from);
  const title = complete ? counted(paths.length, "path") : `The ${paths.length} shortest paths`;
  return [
    h("div", { class: "row bar" }, h("h2", { role: "status" }, title)),
    h("div", { class: "scroll canvas" }, picture.element),
    h("ol", { class: "paths" }, paths.map((path) => pathView(path, from, picture))),
  ];
}

export async function mount(element) {
  await stylesheet(import.meta.resolve("./page.css"));
  const ends = { from: "", to: "" };
  const endPicker = (name, label) =>
    picker({
      label,
      placeholder: "Search by name, or paste an IRI",
      load: suggestions,
      extras: typedIri,
      onPick({ term }) {
        ends[name] = term.type === "bnode" ? `_:${term.value}` : term.value;
        search();
      },
    });
  const pickers = { from: endPicker("from", "From"), to: endPicker("to", "To") };
  const length = select(LENGTHS, "4", { onchange: search });
  const limit = select(LIMITS, "10", { onchange: search });
  const layer = select(LAYERS, "", { onchange: search });
  const properties = propertyChoice(search);
  const directed = checkbox("Follow arrows only", { onchange: search });
  const result = h("div", { class: "card flush" });
  const run = latest();

  function search() {
    run.cancel();
    if (!ends.from || !ends.to || ends.from === ends.to) {
      return result.replaceChildren(empty("Pick two different resources", "The paths between them are drawn here."));
    }
    const steps = { layer: layer.value, include: properties.chosen, directed: directed.input.checked };
    const asked = { ...ends, max_length: length.value, limit: limit.value, ...steps };
    history.replaceState(null, "", `#/relate?${encode(asked)}`);
    result.replaceChildren(waiting("Searching…"));
    run(
      (signal) => getJson("paths", asked, signal),
      (answer) => result.replaceChildren(...found(answer, asked)),
      (error) => result.replaceChildren(failure(error)),
    );
  }

  const fields = [
    field("From", pickers.from.element),
    field("To", pickers.to.element),
    field("At most", length),
    field("Show", limit),
    field("Through", layer),
    field("Only along", properties.element),
    directed.element,
  ];
  element.append(
    heading("Relate", "How two resources are connected, shortest paths first."),
    h("div", { class: "card row fields" }, fields),
    result,
  );
  search();

  return {
    show(parameters) {
      if (!parameters.has("from")) return;
      for (const name of ["from", "to"]) {
        const given = parameters.get(name) ?? "";
        if (given !== ends[name]) pickers[name].set(given ? { term: asTerm(given) } : null);
        ends[name] = given;
      }
      if (Object.hasOwn(LENGTHS, parameters.get("max_length"))) length.value = parameters.get("max_length");
      if (Object.hasOwn(LIMITS, parameters.get("limit"))) limit.value = parameters.get("limit");
      layer.value = Object.hasOwn(LAYERS, parameters.get("layer")) ? parameters.get("layer") : "";
      properties.set(parameters.getAll("include"));
      directed.input.checked = parameters.has("directed");
      search();
    },
  };
}
