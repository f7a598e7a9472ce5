// Paths as one graph: the two ends left and right, and the rest in columns by where they lie between.

import { svg } from "../shared/dom.js";
import { clipper } from "../shared/labels.js";
import { resourceLink, shortAmong, termText, uri } from "../shared/terms.js";

const [NODE_WIDTH, NODE_HEIGHT, COLUMN, ROW, MARGIN] = [200, 38, 310, 56, 20];
const [MAX_LABEL, MAX_QUALIFIER, MAX_EDGE_LABEL] = [25, 33, 18];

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

function columnsOf(walks) {
  const last = Math.max(...walks.map((each) => each.length - 1));
  const visits = walks.flatMap((each) => each.map((name, at) => ({ name, at: (last * at) / (each.length - 1) })));
  const byName = [...Map.groupBy(visits, (visit) => visit.name)];
  const wanted = byName.map(([name, all]) => [name, Math.round(mean(all.map((visit) => visit.at)))]);
  const used = [...new Set(wanted.map(([, column]) => column))].sort((a, b) => a - b);
  return new Map(wanted.map(([name, column]) => [name, used.indexOf(column)]));
}

/** Each statement's route: its ends, and a slot of its own in every column that it has to cross. */
function layOut(walks, statements) {
  const slots = new Map([...columnsOf(walks)].map(([name, column]) => [name, { column, before: [] }]));
  const routes = new Map();
  for (const statement of statements) {
    const [from, to] = [slots.get(statement.s), slots.get(statement.o)];
    const [left, right] = from.column <= to.column ? [from, to] : [to, from];
    const route = [left];
    while (route.at(-1).column + 1 < right.column) route.push({ column: route.at(-1).column + 1, before: [route.at(-1)] });
    if (left.column < right.column) right.before.push(route.at(-1));
    route.push(right);
    routes.set(statement, left === from ? route : route.reverse());
  }
  const columns = [...Map.groupBy(new Set([...routes.values()].flat()), (slot) => slot.column)].sort(([a], [b]) => a - b);
  const height = Math.max(...columns.map(([, all]) => all.length)) * ROW + 2 * MARGIN;
  for (const [column, all] of columns) {
    // Each goes near what leads to it, which avoids most crossings.
    const pull = (slot) => mean(slot.before.map((each) => each.y)) || height / 2;
    for (const [row, slot] of all.sort((a, b) => pull(a) - pull(b)).entries()) {
      slot.x = MARGIN + NODE_WIDTH / 2 + column * COLUMN;
      slot.y = MARGIN + ((height - 2 * MARGIN) * (row + 0.5)) / all.length;
    }
  }
  return { places: slots, routes, height, width: 2 * MARGIN + NODE_WIDTH + (columns.length - 1) * COLUMN };
}

/** A route's outline, and where its label goes. `bend` parts statements that have the same ends. */
function curve(route, bend) {
  const [from, to] = [route[0], route.at(-1)];
  if (from.x === to.x) {
    const [side, down] = [from.x - NODE_WIDTH / 2, Math.sign(to.y - from.y)];
    const x = side - 40 - bend * 24;
    const d = `M${side} ${from.y + down * 8}C${x} ${from.y} ${x} ${to.y} ${side} ${to.y - down * 8}`;
    return { d, x: (side + 3 * x) / 4, y: mean([from.y, to.y]) };
  }
  const half = (Math.sign(to.x - from.x) * NODE_WIDTH) / 2;
  const lift = route.length > 2 ? 0 : bend * 24;
  const legs = route.slice(1).map((slot, at) => {
    const middle = mean([slot.x, route[at].x]);
    return `H${route[at].x + half}C${middle} ${route[at].y + lift} ${middle} ${slot.y + lift} ${slot.x - half} ${slot.y}`;
  });
  const label = route.length > 2 ? route[1] : { x: mean([from.x, to.x]), y: mean([from.y, to.y]) + 0.75 * lift };
  return { d: `M${from.x + half} ${from.y}${legs.join("")}`, x: label.x, y: label.y };
}

/** Returns `{ element, short, light(path) }`; `light(null)` shows all paths alike again. */
export function drawing(paths, start) {
  const walks = paths.map((path) => walk(path, start));
  const statements = [...new Map(paths.flat().map((each) => [edgeKey(each), each])).values()];
  const { places, routes, width, height } = layOut(walks, statements);
  const short = shortAmong([...places.keys(), ...statements.map(({ p }) => p)].map(asTerm));
  const nameOf = (name) => termText(asTerm(name), short);
  // What tells two resources of one name apart goes on a line of its own, above that name.
  function linesOf(name) {
    const { prefix, local } = asTerm(name).type === "uri" ? short(name) : { prefix: "", local: nameOf(name) };
    return prefix.endsWith(":") ? ["", prefix + local] : [prefix, local];
  }
  const [clippedAbove, clipped] = [MAX_QUALIFIER, MAX_LABEL].map((length, line) =>
    clipper(Array.from(places.keys(), (name) => linesOf(name)[line]), length),
  );
  const clippedEdge = clipper(statements.map(({ p }) => nameOf(p)), MAX_EDGE_LABEL);
  const [shapes, labels] = [new Map(), new Map()];

  for (const parallel of Map.groupBy(statements, ({ s, o }) => [s, o].sort().join(" ")).values()) {
    for (const [number, statement] of parallel.entries()) {
      const { d, x, y } = curve(routes.get(statement), number - (parallel.length - 1) / 2);
      const label = svg("text", { x, y }, svg("title", {}, statement.p), clippedEdge(nameOf(statement.p)));
      shapes.set(edgeKey(statement), svg("g", { class: "edge" }, svg("path", { d, "marker-end": "url(#arrow)" })));
      labels.set(edgeKey(statement), label);
    }
  }
  // Apart from their lines, so that no line is drawn over a label.
  for (const [key, label] of labels) shapes.set(`label ${key}`, svg("g", { class: "edge" }, label));
  for (const [name, { x, y }] of places) {
    const isEnd = name === start || name === walks[0].at(-1);
    const box = { x: x - NODE_WIDTH / 2, y: y - NODE_HEIGHT / 2, width: NODE_WIDTH, height: NODE_HEIGHT, rx: 7 };
    const [above, own] = linesOf(name);
    const label = above
      ? [svg("text", { x, y: y - 9, class: "qualifier" }, clippedAbove(above)), svg("text", { x, y: y + 7 }, clipped(own))]
      : svg("text", { x, y }, clipped(own));
    const link = { class: isEnd ? "vertex end" : "vertex", href: resourceLink(asTerm(name)), tabindex: -1 };
    shapes.set(name, svg("a", link, svg("title", {}, name), svg("rect", box), label));
  }

  const tip = { id: "arrow", viewBox: "0 0 8 8", refX: 7, refY: 4, markerWidth: 6, markerHeight: 6, orient: "auto" };
  const element = svg(
    "svg",
    {
      class: "drawing",
      viewBox: `0 0 ${width} ${height}`,
      style: { minWidth: `${0.72 * width}px`, maxWidth: `${1.1 * width}px` },
      role: "img",
      "aria-label": "The paths as a graph; they are also listed below",
    },
    svg("marker", tip, svg("path", { d: "M0 0 8 4 0 8z" })),
    [...shapes.values()],
  );

  function light(path) {
    const lit = path && new Set([...path.map(edgeKey), ...walk(path, start)]);
    for (const [key, shape] of shapes) shape.classList.toggle("dim", Boolean(lit) && !lit.has(key.replace(/^label /, "")));
  }

  return { element, short, light };
}
