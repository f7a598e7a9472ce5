// Calls to the node that served this page.

import { readNTriples } from "./ntriples.js";
import { recall, remember } from "./storage.js";

const MAX_SHOWN_BYTES = 32 * 2 ** 20;

let currentSecret = recall("secret", "", "sessionStorage");

export const secret = () => currentSecret;

export function setSecret(value) {
  currentSecret = value;
  remember("secret", value, "sessionStorage");
  dispatchEvent(new Event("atlas:secret"));
}

/** A problem document as an error: `status`, `message`, and perhaps `line`, `column` and `excerpt`. */
export class Problem extends Error {
  constructor({ detail, status = 0, line, column, excerpt, report }) {
    super(status === 401 ? detail.replace(/, sent as .*/, "") : detail);
    Object.assign(this, { status, line, column, excerpt, report });
  }

  static from(status, text) {
    try {
      return new Problem({ detail: `the node answered ${status}`, ...JSON.parse(text), status });
    } catch {
      return new Problem({ detail: `the node answered ${status}`, status });
    }
  }
}

export const unreachable = () => new Problem({ detail: "the connection to the node failed; is it still running?" });

/** An array gives a repeated parameter. Null, false and "" are left out. */
export function encode(parameters) {
  const encoded = new URLSearchParams();
  for (const [name, values] of Object.entries(parameters)) {
    for (const value of [values].flat()) {
      if (value != null && value !== false && value !== "") encoded.append(name, value);
    }
  }
  return encoded;
}

/** Paths are relative, so the console also works behind a proxy that adds a prefix. */
export function url(path, parameters = {}) {
  const address = new URL(path.replace(/^\//, ""), document.baseURI);
  address.search = encode(parameters);
  return address;
}

export function authorization() {
  if (!currentSecret) return {};
  // Basic, because a header cannot carry every character that a secret may have.
  const bytes = new TextEncoder().encode(`:${currentSecret}`);
  return { Authorization: `Basic ${btoa(String.fromCharCode(...bytes))}` };
}

/** The response, if it is a success. Takes `parameters` and whatever `fetch` takes. */
export async function request(path, { parameters, headers, ...options } = {}) {
  let response;
  try {
    // Without credentials the browser shows no password box of its own on a 401.
    const sent = { credentials: "omit", headers: { ...authorization(), ...headers }, ...options };
    response = await fetch(url(path, parameters), sent);
  } catch (error) {
    throw error.name === "AbortError" ? error : unreachable();
  }
  if (!response.ok) throw Problem.from(response.status, await response.text());
  return response;
}

export async function getJson(path, parameters, signal) {
  return (await request(path, { parameters, signal, headers: { Accept: "application/json" } })).json();
}

export function postText(path, text, parameters, accept, signal) {
  return request(path, { method: "POST", body: text, parameters, signal, headers: { Accept: accept } });
}

async function* textOf(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  try {
    for (let piece; !(piece = await reader.read()).done; ) yield piece.value;
  } catch (error) {
    throw error.name === "AbortError" ? error : unreachable();
  } finally {
    reader.cancel().catch(() => {});
  }
}

/** `{ boolean }`, or `{ variables, rows }` of SPARQL JSON terms; a graph has `isGraph` as well. */
export async function query(text, parameters = {}, signal) {
  const accept = "application/sparql-results+json, application/n-triples";
  const response = await postText("query", text, parameters, accept, signal);
  const isGraph = response.headers.get("Content-Type").includes("n-triples");
  let body = "";
  for await (const piece of textOf(response)) {
    body += piece;
    if (body.length > MAX_SHOWN_BYTES) {
      const detail = "the answer is too large to show here: narrow the query, or download it";
      throw Object.assign(new Problem({ detail, status: 413 }), { tooLargeToShow: true, isGraph });
    }
  }
  if (isGraph) return { variables: ["subject", "predicate", "object"], rows: readNTriples(body), isGraph };
  return fromResults(JSON.parse(body));
}

export function fromResults({ head, results, boolean }) {
  return results ? { variables: head.vars, rows: results.bindings } : { boolean };
}

/** Server-sent events as `{ event, data }`. EventSource will not do: it cannot send the secret. */
export async function* events(path, parameters, signal) {
  let waiting = "";
  for await (const piece of textOf(await request(path, { parameters, signal }))) {
    const blocks = (waiting + piece).split("\n\n");
    waiting = blocks.pop();
    for (const block of blocks) {
      const lines = block.split("\n");
      const values = (name) => lines.filter((line) => line.startsWith(name)).map((line) => line.slice(name.length));
      const data = values("data:").join("\n");
      if (data) yield { event: values("event:")[0]?.trim(), data: JSON.parse(data) };
    }
  }
}

/**
 * Keeps a late reply from replacing a newer one. `const run = latest()`; then each
 * `run(signal => load(signal), onValue, onError)` aborts the one before, whose callbacks never run.
 */
export function latest() {
  let controller;
  async function run(load, onValue, onError) {
    run.cancel();
    const { signal } = (controller = new AbortController());
    try {
      const value = await load(signal);
      if (!signal.aborted) onValue(value);
    } catch (error) {
      if (!signal.aborted) onError(error);
    }
  }
  run.cancel = () => controller?.abort();
  return run;
}
