import { getJson, latest } from "../shared/api.js";
import { counted, h, heading, size, stylesheet } from "../shared/dom.js";
import { failure, waiting } from "../shared/states.js";
import { table } from "../shared/table.js";
import { figure, meter, tile, tiles } from "../shared/tiles.js";
import { runningQueries } from "./running.js";

const REFRESH_MILLISECONDS = 2000;

const TROUBLES = [
  ["unavailable", "bad", "shard", "without a majority of holders: queries that need them are refused"],
  ["damaged", "bad", "shard", "with a damaged copy, which is replaced from another holder if there is one"],
  ["short", "warn", "shard", "with fewer live copies than the network keeps"],
  ["moving", "warn", "shard", "on the way to other nodes"],
  ["catching_up", "warn", "shard", "with a copy that is catching up"],
  ["unfinished_writes", "warn", "write", "abandoned, and being discarded"],
];
const LOG_STATES = {
  ok: ["good", "all its holders answer"],
  short: ["warn", "short of a live holder"],
  moving: ["warn", "on the way to other nodes"],
  catching_up: ["warn", "a copy is catching up"],
  unavailable: ["bad", "without a majority of holders: every request is refused"],
  closed: ["bad", "closed until atlas recover has finished"],
};

const total = (members, name) => members.reduce((sum, member) => sum + (member[name] ?? 0), 0);
const badge = (kind, text) => h("span", { class: `badge ${kind}` }, text);

function health({ settled, repair, members, log }) {
  if (LOG_STATES[log.state]?.[0] === "bad") return tile("Health", "Unavailable", "The commit log is down", "bad");
  if (repair.unavailable) return tile("Health", "Unavailable", "Some data cannot be read", "bad");
  if (repair.damaged) return tile("Health", "Damaged", "A stored copy fails its checksum", "bad");
  if (repair.short || members.some((member) => !member.alive)) {
    return tile("Health", "Degraded", "All data can still be read", "warn");
  }
  if (!settled) return tile("Health", "Settling", "Shards are being copied", "warn");
  return tile("Health", "Healthy", members.length > 1 ? "Every shard has all its copies" : "All data is on this one node", "good");
}

function resilience({ can_lose: spare, members, settings }) {
  if (spare) return tile("Can lose", `Any ${counted(spare, "node")}`, "and still read and write", "good");
  const advice = members.length < 3 ? "It takes three to survive a loss" : settings.replicas < 3 ? "It takes --replicas 3 to survive a loss" : "until the repair is done";
  return tile("Can lose", "No node", advice, "warn");
}

function figures(status) {
  const alive = status.members.filter((member) => member.alive);
  const entries = total(alive, "entries");
  const busiest = Math.max(...alive.map((member) => member.entries));
  return tiles(
    health(status),
    tile("Nodes", `${alive.length} of ${status.members.length}`, "answering"),
    resilience(status),
    tile("Statements", figure(status.statements), `in ${counted(entries, "index entry", "index entries")}, with copies`),
    tile("On disk", size(total(alive, "disk_bytes")), alive.length > 1 ? "on all nodes together" : "on this node"),
    alive.length > 1 && tile("Balance", entries ? `${((busiest * alive.length) / entries).toFixed(2)}×` : "–", "busiest node over the mean"),
  );
}

function members({ id, members: all, settings }) {
  const state = (member) =>
    !member.alive ? badge("bad", "silent") : member.leaving ? badge("warn", "leaving") : badge("good", "alive");
  const share = ({ shards }) => {
    if (shards == null) return "–";
    const percent = `${Math.round((100 * shards) / 2 ** settings.shard_bits)}%`;
    return h("span", { class: "share" }, meter(shards / 2 ** settings.shard_bits), `${percent} · ${counted(shards, "shard")}`);
  };
  const rows = all.map((member) => [
    [h("code", {}, member.address), member.id === id && h("small", { class: "muted" }, " this node")],
    [state(member), member.damaged > 0 && badge("bad", `${figure(member.damaged)} damaged`)],
    share(member),
    figure(member.entries),
    member.disk_bytes == null ? "–" : size(member.disk_bytes),
    h("code", { class: "muted", title: member.id }, member.id.slice(0, 10)),
  ]);
  const copies = Math.min(settings.replicas, all.length);
  const later = copies < settings.replicas ? `, and ${settings.replicas} once there are enough nodes` : "";
  const keeps = `${counted(copies, "copy", "copies")} of each shard${later} · ${settings.keys} keys a statement`;
  return h(
    "div",
    { class: "card flush members" },
    h("div", { class: "row bar" }, h("h2", { class: "grow" }, "Nodes"), h("span", { class: "muted" }, keeps)),
    table(["Address", "State", "Share of the key space", "#Entries", "#On disk", "Id"], rows),
  );
}

function repairs({ repair, settings }) {
  const lines = TROUBLES.filter(([name]) => repair[name]).map(([name, kind, noun, meaning]) =>
    h("p", {}, badge(kind, counted(repair[name], noun)), " ", meaning),
  );
  const copied = `${counted(repair.entries_copied, "entry", "entries")} copied between nodes so far.`;
  const policy = `A node that is silent for ${counted(settings.repair_after, "second")} is replaced.`;
  return h(
    "div",
    { class: "card stack repair" },
    h("h2", {}, "Repair"),
    lines.length ? lines : h("p", {}, "Nothing needs repair."),
    h("p", { class: "muted" }, `${policy} ${copied}`),
  );
}

function commitLog({ log }) {
  const [kind, meaning] = LOG_STATES[log.state] ?? ["warn", log.state];
  const kept = `Kept on ${counted(log.holders.length, "node")}, with history from version ${log.oldest_version}.`;
  return h(
    "div",
    { class: "card stack commit-log" },
    h("h2", {}, "Commit log"),
    h("p", {}, badge(kind, `version ${log.version}`), " ", meaning),
    h("p", { class: "muted" }, kept),
  );
}

export async function mount(element) {
  await stylesheet(import.meta.resolve("./page.css"));
  const body = h("div", { class: "stack" }, waiting("Asking the nodes…"));
  const running = runningQueries();
  element.append(heading("Network", "As this node finds it now."), body, running.element);
  const run = latest();
  let [timer, shown] = [0, ""];

  /** Redrawn only on a change, so that a selection or a scrolled table stays as it is. */
  function settle(state, draw) {
    if (state !== shown) body.replaceChildren(...draw());
    shown = state;
    timer = setTimeout(refresh, REFRESH_MILLISECONDS);
  }

  function refresh() {
    clearTimeout(timer);
    running.refresh();
    run(
      (signal) => getJson("status", {}, signal),
      (status) => settle(JSON.stringify(status), () => [figures(status), members(status), commitLog(status), repairs(status)]),
      (error) => settle(error.message, () => [failure(error)]),
    );
  }

  return { show: refresh, hide: () => (clearTimeout(timer), run.cancel()) };
}
