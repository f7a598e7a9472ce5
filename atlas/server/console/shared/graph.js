// Any small graph as boxes and arrows. It is laid out by stress majorization, the same way each time.

import { newId, svg } from "./dom.js";
import { clipper } from "./labels.js";

const [HEIGHT, LETTER, PADDING, MARGIN] = [28, 7, 20, 24];
const [EDGE_ACROSS, EDGE_DOWN, ROUNDS] = [290, 125, 120];
const [MAX_LABEL, MAX_EDGE_LABEL] = [30, 28];

/** How many edges lie between each two nodes. Those that nothing joins count as a little further apart than any. */
function distances(count, edges) {
  const near = Array.from({ length: count }, () => []);
  for (const { from, to } of edges) near[from].push(to), near[to].push(from);
  const rows = near.map((_, start) => {
    const found = new Map([[start, 0]]);
    for (const [node, steps] of found) for (const next of near[node]) if (!found.has(next)) found.set(next, steps + 1);
    return found;
  });
  const apart = Math.max(2, ...rows.map((found) => Math.max(...found.values()) * 0.6));
  // The neighbours of a busy node need a wider circle.
  const room = (a, b) => Math.max(1, Math.sqrt(Math.max(near[a].length, near[b].length) / 8));
  return rows.map((found, a) => near.map((_, b) => (found.get(b) ?? apart) * (found.get(b) === 1 ? room(a, b) : 1)));
}

function layOut(widths, edges) {
  const wanted = distances(widths.length, edges);
  const places = widths.map((_, at) => ({ x: Math.sqrt(at) * Math.cos(at * 2.4), y: Math.sqrt(at) * Math.sin(at * 2.4) }));
  for (let round = 0; round < ROUNDS; round++) {
    for (const [at, place] of places.entries()) {
      let [x, y, total] = [0, 0, 0];
      for (const [to, other] of places.entries()) {
        if (to === at) continue;
        const weight = wanted[at][to] ** -2;
        const stretch = wanted[at][to] / (Math.hypot(place.x - other.x, place.y - other.y) || 1);
        x += weight * (other.x + stretch * (place.x - other.x));
        y += weight * (other.y + stretch * (place.y - other.y));
        total += weight;
      }
      if (total) Object.assign(place, { x: x / total, y: y / total });
    }
  }
  const boxes = places.map(({ x, y }, at) => ({ x: x * EDGE_ACROSS, y: y * EDGE_DOWN, width: widths[at] }));
  separate(boxes, HEIGHT + 14);
  return boxes;
}

/** Move boxes down until none covers another. The `fixed` ones stay where they are. */
function separate(boxes, height, fixed = []) {
  const placed = [...fixed];
  const covers = (a, b) => Math.abs(a.x - b.x) < (a.width + b.width) / 2 + 6 && Math.abs(a.y - b.y) < height - 0.01;
  for (const box of boxes.toSorted((a, b) => a.y - b.y)) {
    for (let other; (other = placed.find((each) => covers(box, each))); ) box.y = other.y + height;
    placed.push(box);
  }
}

/** Where the line from a box's middle towards a point leaves the box. */
function rim(box, { x, y }) {
  const share = Math.min((box.width / 2 + 2) / Math.abs(x - box.x), (HEIGHT / 2 + 2) / Math.abs(y - box.y), 1);
  return `${box.x + share * (x - box.x)} ${box.y + share * (y - box.y)}`;
}

function outline(from, to, middle) {
  if (from === to) return `M${from.x - 12} ${from.y - HEIGHT / 2}C${from.x - 40} ${from.y - 50} ${from.x + 40} ${from.y - 50} ${from.x + 12} ${from.y - HEIGHT / 2}`;
  const bend = { x: 2 * middle.x - (from.x + to.x) / 2, y: 2 * middle.y - (from.y + to.y) / 2 };
  return `M${rim(from, bend)}Q${bend.x} ${bend.y} ${rim(to, bend)}`;
}

/** `nodes` are `{ text, title, href, kind }`. `edges` are `{ from, to, text, title }`, whose ends are places in `nodes`. */
export function graphView(nodes, edges, description) {
  const [clipped, clippedEdge] = [clipper(nodes.map(({ text }) => text), MAX_LABEL), clipper(edges.map(({ text }) => text), MAX_EDGE_LABEL)];
  const texts = nodes.map(({ text }) => clipped(text));
  const boxes = layOut(texts.map((text) => [...text].length * LETTER + PADDING), edges);
  const labels = edges.map(({ from, to, text }) => ({
    text: clippedEdge(text),
    x: (boxes[from].x + boxes[to].x) / 2,
    y: (boxes[from].y + boxes[to].y) / 2 - (from === to ? 50 : 0),
    width: clippedEdge(text).length * (LETTER - 1),
  }));
  separate(labels, 15, boxes.flatMap((box) => [{ ...box, y: box.y - 7 }, { ...box, y: box.y + 7 }]));
  const all = [...boxes, ...labels];
  const [left, right] = [Math.min(...all.map((each) => each.x - each.width / 2)) - MARGIN, Math.max(...all.map((each) => each.x + each.width / 2)) + MARGIN];
  const [top, bottom] = [Math.min(...all.map(({ y }) => y)) - 1.5 * MARGIN, Math.max(...all.map(({ y }) => y)) + 1.5 * MARGIN];
  const tip = { id: newId(), viewBox: "0 0 8 8", refX: 7, refY: 4, markerWidth: 6, markerHeight: 6, orient: "auto" };

  const lines = edges.map(({ from, to }, at) =>
    svg("g", { class: "edge" }, svg("path", { d: outline(boxes[from], boxes[to], labels[at]), "marker-end": `url(#${tip.id})` })),
  );
  const names = labels.map(({ x, y, text }, at) => svg("g", { class: "edge" }, svg("text", { x, y }, svg("title", {}, edges[at].title), text)));
  const vertices = nodes.map(({ title, href, kind = "" }, at) => {
    const { x, y, width } = boxes[at];
    const light = (isOn) => edges.forEach(({ from, to }, edge) => [lines[edge], names[edge]].forEach((each) => each.classList.toggle("dim", isOn && from !== at && to !== at)));
    return svg(
      href ? "a" : "g",
      { class: `vertex ${kind}`, href, tabindex: -1, onmouseenter: () => light(true), onmouseleave: () => light(false) },
      svg("title", {}, title),
      svg("rect", { x: x - width / 2, y: y - HEIGHT / 2, width, height: HEIGHT, rx: href ? 14 : 3 }),
      svg("text", { x, y }, texts[at]),
    );
  });
  const width = right - left;
  return svg(
    "svg",
    {
      class: "drawing",
      viewBox: `${left} ${top} ${width} ${bottom - top}`,
      style: { minWidth: `${0.75 * width}px`, maxWidth: `${1.05 * width}px` },
      role: "img",
      "aria-label": description,
    },
    svg("marker", tip, svg("path", { d: "M0 0 8 4 0 8z" })),
    lines,
    names,
    vertices,
  );
}
