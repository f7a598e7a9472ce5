// What `explain` observed: a lane for each node, with a stop at each step that the node worked on.

import { counted, duration, h, size, svg } from "../shared/dom.js";
import { highlighted } from "../shared/highlight.js";
import { shorten } from "../shared/prefixes.js";
import { empty } from "../shared/states.js";
import { table } from "../shared/table.js";

const [LABEL_WIDTH, STEP_WIDTH, LANE_HEIGHT, TOP] = [170, 150, 44, 46];
const MAX_CHAINS = 20;

export function chainView({ algorithm, messages, bytes, steps }) {
  if (!steps.length) return empty("No chain ran", "This query has no pattern to match in the network.");
  const chains = [...Map.groupBy(steps, (step) => step.chain).values()];
  const nodes = new Set(steps.flatMap((step) => step.nodes));
  const facts = [counted(chains.length, "chain"), counted(nodes.size, "node"), counted(messages, "message"), size(bytes)];
  return h(
    "div",
    { class: "chain" },
    h("p", { class: "bar muted" }, h("span", { class: "badge" }, algorithm.toUpperCase()), " ", facts.join(" · ")),
    chains.slice(0, MAX_CHAINS).map((chain) => [h("div", { class: "scroll" }, lanes(chain)), stepTable(chain)]),
    chains.length > MAX_CHAINS && h("p", { class: "state" }, `The first ${MAX_CHAINS} chains are shown.`),
  );
}

function lanes(steps) {
  const addresses = new Map(steps.flatMap((step) => step.nodes.map((id) => [id, step.work[id].address])));
  const order = [...addresses.keys()];
  const x = (number) => LABEL_WIDTH + STEP_WIDTH * (number + 0.5);
  const y = (id) => TOP + LANE_HEIGHT * (order.indexOf(id) + 0.3);
  const [width, height] = [x(steps.length - 0.5), TOP + LANE_HEIGHT * order.length];

  const lane = (id) => [
    svg("line", { class: "lane", x1: LABEL_WIDTH, x2: width, y1: y(id), y2: y(id) }),
    svg("text", { class: "node", x: 16, y: y(id) }, svg("title", {}, id), addresses.get(id)),
  ];
  const hop = (number, from, to) => {
    const middle = x(number - 0.5);
    const curve = `M${x(number - 1)} ${y(from)}C${middle} ${y(from)} ${middle} ${y(to)} ${x(number)} ${y(to)}`;
    return svg("path", { class: "hop", d: curve });
  };
  const hops = (step, number) => steps[number - 1]?.nodes.map((from) => step.nodes.map((to) => hop(number, from, to)));
  const stop = (number, id, { rows, milliseconds }) =>
    svg(
      "g",
      { class: "stop", transform: `translate(${x(number)} ${y(id)})` },
      svg("title", {}, `${addresses.get(id)}: ${counted(rows, "row")} in ${duration(milliseconds)}`),
      svg("rect", { x: -48, y: -13, width: 96, height: 26, rx: 13 }),
      svg("text", {}, counted(rows, "row")),
    );
  const stops = (step, number) => [
    svg("text", { class: "step", x: x(number), y: 22 }, `Step ${number + 1}`),
    step.nodes.map((id) => stop(number, id, step.work[id])),
  ];
  const label = `${counted(steps.length, "step")} over ${counted(order.length, "node")}`;
  return svg("svg", { width, height, role: "img", "aria-label": label }, order.map(lane), steps.map(hops), steps.map(stops));
}

function stepTable(steps) {
  const brief = (pattern) => pattern.replace(/<([^\s<>"]+)>/g, (_, iri) => `${shorten(iri).prefix || ":"}${shorten(iri).local}`);
  const rows = steps.map((step, number) => [
    number + 1,
    h("code", { title: step.pattern }, highlighted(brief(step.pattern))),
    step.route,
    step.nodes.length,
    step.rows.toLocaleString("en"),
    duration(step.milliseconds),
  ]);
  return table(["Step", "Pattern", "Routed by", "#Nodes", "#Rows", "#Time"], rows);
}
