import { getJson, latest } from "../shared/api.js";
import { counted, h, heading, stylesheet } from "../shared/dom.js";
import { failure, waiting } from "../shared/states.js";
import { table } from "../shared/table.js";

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

const figure = (number) => number?.toLocaleString("en") ?? "–";
const total = (members, name) => members.reduce((sum, member) => sum + (member[name] ?? 0), 0);
const badge = (kind, text) => h("span", { class: `badge ${kind}` }, text);

function tile(title, value, note, kind = "") {
  return h("div", { class: "card tile" }, h("h2", {}, title), h("strong", { class: kind }, value), h("p", {}, note));
}

function health({ settled, repair, members, log }) {
  if (LOG_STATES[log.state]?.[0] === "bad") return tile("Health", "Unavailable", "The commit log is down", "bad");
  if (repair.unavailable) return tile("Health", "Unavailable", "Some data cannot be read", "bad");
  if (repair.damaged) return tile("Health", "Damaged", "A stored copy fails its checksum", "bad");
  if (repair.short || members.some((member) => !member.alive)) {
    return tile("Health", "Degraded", "All data can still be read", "warn");
  }
  if (!settled) return tile("Health", "Settling", "Shards are being copied", "warn");
  return tile("Health", "Healthy", "Every shard has all its copies", "good");
}

function tiles(status) {
  const alive = status.members.filter((member) => member.alive);
  const entries = total(alive, "entries");
  const busiest = Math.max(...alive.map((member) => member.entries));
  return h(
    "div",
    { class: "tiles" },
    health(status),
    tile("Nodes", `${alive.length} of ${status.members.length}`, "answering"),
    tile("Index entries", figure(entries), `with copies; ${counted(total(alive, "tombstones"), "tombstone")}`),
    tile("Balance", entries ? `${((busiest * alive.length) / entries).toFixed(2)}×` : "–", "busiest node over the mean"),
  );
}

function members({ id, members: all, settings }) {
  const state = (member) =>
    !member.alive ? badge("bad", "silent") : member.leaving ? badge("warn", "leaving") : badge("good", "alive");
  const share = ({ shards }) => {
    if (shards == null) return "–";
    const percent = `${Math.round((100 * shards) / 2 ** settings.shard_bits)}%`;
    const bar = h("span", { class: "meter" }, h("span", { style: { width: percent } }));
    return h("span", { class: "share" }, bar, `${percent} · ${counted(shards, "shard")}`);
  };
  const rows = all.map((member) => [
    [h("code", {}, member.address), member.id === id && h("small", { class: "muted" }, " this node")],
    [state(member), member.damaged > 0 && badge("bad", `${figure(member.damaged)} damaged`)],
    share(member),
    figure(member.entries),
    member.disk_bytes == null ? "–" : `${figure(Math.round(member.disk_bytes / 2 ** 20 * 10) / 10)} MB`,
    h("code", { class: "muted", title: member.id }, member.id.slice(0, 10)),
  ]);
  const keeps = `${counted(settings.replicas, "copy", "copies")} of each shard · ${settings.keys} keys a statement`;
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
  element.append(heading("Network", "As this node finds it now."), body);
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
    run(
      (signal) => getJson("status", {}, signal),
      (status) => settle(JSON.stringify(status), () => [tiles(status), members(status), commitLog(status), repairs(status)]),
      (error) => settle(error.message, () => [failure(error)]),
    );
  }

  return { show: refresh, hide: () => (clearTimeout(timer), run.cancel()) };
}
