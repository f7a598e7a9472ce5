// Paths as one graph: the two ends left and right, and the rest in columns by where they lie between.

import { svg } from "../shared/dom.js";
import { resourceLink, shortAmong, termText, uri } from "../shared/terms.js";

const [NODE_WIDTH, NODE_HEIGHT, COLUMN, ROW, MARGIN] = [140, 30, 250, 56, 20];
const MAX_LABEL = 18;

/** /paths gives bare IRIs, and blank nodes as `_:label`. */
export const asTerm = (name) => (name.startsWith("_:") ? { type: "bnode", value: name.slice(2) } : uri(name));

/** The resources along a path, in order from `start`. Its statements may point either way. */
export function walk(path, start) {
  const resources = [start];
  for (const { s, o } of path) resources.push(s === resources.at(-1) ? o : s);
  return resources;
}

const edgeKey = ({ s, p, o }) => `${s} ${p} ${o}`;
const mean = (numbers) => numbers.reduce((sum, each) => sum + each, 0) / numbers.length;
const clipped = (text) => ([...text].length > MAX_LABEL ? `${[...text].slice(0, MAX_LABEL - 1).join("")}…` : text);

function layOut(walks) {
  const last = Math.max(...walks.map((each) => each.length - 1));
  const visits = Map.groupBy(
    walks.flatMap((each) => each.map((name, at) => ({ name, before: each[at - 1], share: at / (each.length - 1) }))),
    (visit) => visit.name,
  );
  const columnOf = (name) => Math.round(last * mean(visits.get(name).map((visit) => visit.share)));
  const columns = [...Map.groupBy(visits.keys(), columnOf)].sort(([a], [b]) => a - b).map(([, names]) => names);
  const height = Math.max(...columns.map((names) => names.length)) * ROW + 2 * MARGIN;
  const places = new Map();
  for (const [column, names] of columns.entries()) {
    // Each goes near the resources that lead to it, which avoids most crossings.
    const pull = (name) => mean(visits.get(name).map(({ before }) => places.get(before)?.y ?? height / 2));
    const pulls = new Map(names.map((name) => [name, pull(name)]));
    for (const [row, name] of names.sort((a, b) => pulls.get(a) - pulls.get(b)).entries()) {
      const y = MARGIN + ((height - 2 * MARGIN) * (row + 0.5)) / names.length;
      places.set(name, { x: MARGIN + NODE_WIDTH / 2 + column * COLUMN, y });
    }
  }
  return { places, height, width: 2 * MARGIN + NODE_WIDTH + (columns.length - 1) * COLUMN };
}

/** A curve between the nodes' sides, and its middle. `bend` parts statements with the same ends. */
function curve(from, to, bend) {
  const direction = Math.sign(to.x - from.x);
  const x1 = from.x + ((direction || 1) * NODE_WIDTH) / 2;
  const x2 = to.x - (direction || -1) * (NODE_WIDTH / 2 + 2);
  const control = direction ? (x1 + x2) / 2 : x1 + 45;
  // One that skips a column arches over whatever is in it.
  const lift = bend * 24 - (Math.abs(to.x - from.x) > COLUMN && Math.abs(to.y - from.y) < ROW ? 40 : 0);
  return {
    d: `M${x1} ${from.y}C${control} ${from.y + lift} ${control} ${to.y + lift} ${x2} ${to.y}`,
    x: (x1 + x2) / 8 + 0.75 * control,
    y: (from.y + to.y) / 2 + 0.75 * lift,
  };
}

/** Returns `{ element, short, light(path) }`; `light(null)` shows all paths alike again. */
export function drawing(paths, start) {
  const walks = paths.map((path) => walk(path, start));
  const { places, width, height } = layOut(walks);
  const statements = [...new Map(paths.flat().map((each) => [edgeKey(each), each])).values()];
  const short = shortAmong([...places.keys(), ...statements.map(({ p }) => p)].map(asTerm));
  const shapes = new Map();

  for (const parallel of Map.groupBy(statements, ({ s, o }) => [s, o].sort().join(" ")).values()) {
    for (const [number, statement] of parallel.entries()) {
      const { d, x, y } = curve(places.get(statement.s), places.get(statement.o), number - (parallel.length - 1) / 2);
      const label = svg("text", { x, y }, svg("title", {}, statement.p), clipped(termText(uri(statement.p), short)));
      shapes.set(edgeKey(statement), svg("g", { class: "edge" }, svg("path", { d, "marker-end": "url(#arrow)" }), label));
    }
  }
  for (const [name, { x, y }] of places) {
    const isEnd = name === start || name === walks[0].at(-1);
    const box = { x: x - NODE_WIDTH / 2, y: y - NODE_HEIGHT / 2, width: NODE_WIDTH, height: NODE_HEIGHT, rx: 7 };
    const label = svg("text", { x, y }, clipped(termText(asTerm(name), short)));
    const link = { class: isEnd ? "vertex end" : "vertex", href: resourceLink(asTerm(name)), tabindex: -1 };
    shapes.set(name, svg("a", link, svg("title", {}, name), svg("rect", box), label));
  }

  const tip = { id: "arrow", viewBox: "0 0 8 8", refX: 7, refY: 4, markerWidth: 6, markerHeight: 6, orient: "auto" };
  const element = svg(
    "svg",
    {
      class: "drawing",
      viewBox: `0 0 ${width} ${height}`,
      style: { minWidth: `${0.8 * width}px`, maxWidth: `${1.1 * width}px` },
      role: "img",
      "aria-label": "The paths as a graph; they are also listed below",
    },
    svg("marker", tip, svg("path", { d: "M0 0 8 4 0 8z" })),
    [...shapes.values()],
  );

  function light(path) {
    const lit = path && new Set([...path.map(edgeKey), ...walk(path, start)]);
    for (const [key, shape] of shapes) shape.classList.toggle("dim", Boolean(lit) && !lit.has(key));
  }

  return { element, short, light };
}
