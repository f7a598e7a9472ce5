import { encode, secret } from "../shared/api.js";
import { checkbox, counted, duration, field, h, heading, size, stylesheet } from "../shared/dom.js";
import { READABLE } from "../shared/formats.js";
import { failure } from "../shared/states.js";
import { table } from "../shared/table.js";
import { contextsAmong, shareStored, upload } from "./upload.js";

const ASK_MILLISECONDS = 1000;

const located = ({ file, line, reason }) => [line, file ? `In ${file}: ${reason}` : reason];

/** A file's card, and the function that sends it when its turn comes. Its `own` options outlast a retry. */
function job(file, options, own, retry) {
  const stopping = new AbortController();
  const progress = h("progress", { max: 1, value: 0, "aria-label": `Progress of ${file.name}` });
  const note = h("span", { class: "muted", role: "status" }, "Waiting…");
  const cancel = h("button", { type: "button", class: "quiet", onclick: () => stopping.abort() }, "Cancel");
  const title = [h("h2", {}, file.name), h("span", { class: "muted grow" }, size(file.size))];
  const element = h("div", { class: "card stack job" }, h("div", { class: "row" }, title, note, cancel), progress);
  let isSent = false;

  function advance(share) {
    isSent = share >= 1;
    note.textContent = isSent ? "Checking and storing…" : `Sending, ${Math.floor(share * 100)}%`;
    if (isSent) progress.removeAttribute("value");
    else progress.value = share;
  }

  async function followStoring() {
    const share = isSent && (await shareStored(options.key));
    if (!share || !progress.isConnected) return;
    note.textContent = `Storing, ${Math.floor(share * 100)}%`;
    progress.value = share;
  }

  function conclude(kind, text, ...details) {
    Object.assign(note, { className: kind, textContent: text });
    cancel.remove();
    progress.replaceWith(...details.filter(Boolean));
  }

  function succeeded({ statements, skipped, skipped_unlisted: unlisted = 0, warnings = [] }, milliseconds) {
    const pattern = options.graph ? `GRAPH <${options.graph}> { ?s ?p ?o }` : "?s ?p ?o";
    const look = encode({ text: `SELECT ?s ?p ?o\nWHERE { ${pattern} }\nLIMIT 100`, union: !options.graph });
    conclude(
      "good",
      `${counted(statements, "statement")} in ${duration(milliseconds)}`,
      skipped.length && h("p", {}, `${counted(skipped.length + unlisted, "fault")} skipped:`),
      skipped.length && table(["#Line", "Reason"], skipped.map(located)),
      ...warnings.map((warning) => h("p", {}, `Warning: ${warning}`)),
      statements && h("p", {}, h("a", { href: `#/query?${look}` }, "Look at the data")),
    );
  }

  function failed(error) {
    if (stopping.signal.aborted) {
      return conclude("muted", isSent ? "Cancelled; it is stored whole or not at all" : "Cancelled; nothing was stored");
    }
    const wasRefused = error.status >= 400 && error.status < 500;
    const again = (text, change) =>
      h("button", { type: "button", onclick: () => (element.remove(), retry(file, { ...own, ...change })) }, text);
    const mayBeLenient = error.line && !options.lenient;
    const actions = [again("Try again", {}), mayBeLenient && again("Skip the faults", { lenient: true })];
    const outcome = wasRefused ? "Nothing was stored" : "Not confirmed";
    conclude("bad", outcome, failure(error), h("div", { class: "row" }, actions));
  }

  async function send() {
    const began = performance.now();
    const asking = setInterval(followStoring, ASK_MILLISECONDS);
    try {
      succeeded(await upload(file, options, advance, stopping.signal), performance.now() - began);
    } catch (error) {
      failed(error);
    } finally {
      clearInterval(asking);
    }
  }

  return { element, send };
}

export async function mount(element) {
  await stylesheet(import.meta.resolve("./page.css"));
  const graph = h("input", { placeholder: "The default graph", spellcheck: "false" });
  const base = h("input", { placeholder: "atlas://local/ and the file's name", spellcheck: "false" });
  const encoding = h("input", { placeholder: "UTF-8", spellcheck: "false" });
  const lenient = checkbox("Skip faults and report them");
  const jobs = h("div", { class: "stack" });
  const ownership = h("p", { class: "muted" });
  const keys = new WeakMap();
  let queue = Promise.resolve();

  function add(file, change) {
    // One key for a file however often it is tried, so that no blank node is made twice.
    if (!keys.has(file)) keys.set(file, crypto.getRandomValues(new Uint32Array(4)).join("-"));
    const options = {
      graph: graph.value.trim().replace(/^<(.*)>$/, "$1"),
      base: base.value.trim() || `atlas://local/${encodeURIComponent(file.name)}`,
      encoding: encoding.value.trim(),
      lenient: lenient.input.checked,
      key: keys.get(file),
      contexts: [],
      ...change,
    };
    const { element: card, send } = job(file, options, change, add);
    jobs.prepend(card);
    queue = queue.then(send);
  }

  /** A JSON-LD context that comes with other files is sent along with each, and is no document itself. */
  async function addAll(files) {
    const found = files.length > 1 ? await contextsAmong(files) : [];
    const contexts = found.length < files.length ? found : [];
    for (const file of files) if (!contexts.includes(file)) add(file, { contexts });
  }

  /** The text stays in its box, so that a fault in it can be mended. The node tells its format. */
  function publishPasted() {
    add(new File([pasted.value], "Pasted text"), { base: base.value.trim() || "atlas://local/", encoding: "utf-8" });
  }

  function chosen() {
    addAll([...chooser.files]);
    chooser.value = "";
  }

  function dragged(event) {
    if (!event.dataTransfer.types.includes("Files")) return;
    event.preventDefault();
    zone.classList.toggle("over", event.type === "dragover");
    if (event.type === "drop") addAll([...event.dataTransfer.files]);
  }

  function sayWhoOwns() {
    const settings = h("a", { href: "#/publish", onclick: () => dispatchEvent(new Event("atlas:settings")) }, "Set a secret");
    if (secret()) ownership.replaceChildren("Your secret guards what you publish.");
    else ownership.replaceChildren("Anyone may remove what is published with no secret. ", settings, ".");
  }

  const chooser = h("input", { type: "file", multiple: true, onchange: chosen });
  const zone = h("label", { class: "drop" }, chooser, h("strong", {}, "Drop files here, or choose them"), READABLE);
  const pasted = h("textarea", {
    rows: 5,
    spellcheck: "false",
    placeholder: "<http://example.org/ann> <http://xmlns.com/foaf/0.1/name> \"Ann\" .",
    oninput: () => (sendPasted.disabled = !pasted.value.trim()),
    onkeydown: (event) => event.key === "Enter" && (event.ctrlKey || event.metaKey) && sendPasted.click(),
  });
  const sendPasted = h("button", { type: "button", disabled: true, title: "Ctrl+Enter", onclick: publishPasted }, "Publish the text");
  for (const type of ["dragover", "dragleave", "drop"]) element.addEventListener(type, dragged);
  addEventListener("atlas:secret", sayWhoOwns);
  sayWhoOwns();
  const fields = [field("Into graph", graph), field("Base IRI", base), field("Encoding", encoding), lenient.element];
  element.append(
    heading("Publish", "A document is stored whole or not at all."),
    h("div", { class: "card stack" }, h("div", { class: "row fields" }, fields), zone, field("Or paste RDF", pasted), h("div", { class: "row" }, sendPasted, ownership)),
    jobs,
  );
}
