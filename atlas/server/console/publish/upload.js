// Sends a file to /publish. XMLHttpRequest, because `fetch` tells nothing of an upload's progress.

import { authorization, Problem, request as ask, unreachable, url } from "../shared/api.js";

const CONTEXT_BYTES = 1 << 20;

/** The name lets the node find the format, as it does for any multipart upload. */
function asForm(file, encoding, contexts) {
  const type = `application/octet-stream${encoding ? `; charset=${encoding}` : ""}`;
  const form = new FormData();
  for (const context of contexts) form.append("context", context, context.name);
  form.append("document", new Blob([file], { type }), file.name);
  return form;
}

/** Those of the files that hold a JSON-LD context and nothing else. */
export async function contextsAmong(files) {
  const found = [];
  for (const file of files.filter(({ name, size }) => /\.json(ld)?$/i.test(name) && size < CONTEXT_BYTES)) {
    const keys = await file.text().then(JSON.parse).then(Object.keys).catch(() => []);
    if (keys.join() === "@context") found.push(file);
  }
  return found;
}

/** How much of the upload with this key the node has stored, from 0 to 1. It is 0 where the node cannot say. */
export async function shareStored(key) {
  try {
    return (await (await ask("publish/progress", { headers: { "Idempotency-Key": key } })).json()).share;
  } catch {
    return 0;
  }
}

export function upload(file, { encoding, key, contexts, ...parameters }, onProgress, signal) {
  return new Promise((resolve, reject) => {
    signal.throwIfAborted();
    const request = new XMLHttpRequest();
    request.open("POST", url("publish", parameters));
    // With this, a 401 has no challenge that would make the browser show its own password box.
    request.setRequestHeader("X-Requested-With", "XMLHttpRequest");
    for (const header of Object.entries(authorization())) request.setRequestHeader(...header);
    request.setRequestHeader("Idempotency-Key", key);
    request.upload.onprogress = (event) => onProgress(event.loaded / event.total);
    request.onerror = () => reject(unreachable());
    request.onabort = () => reject(signal.reason);
    request.onload = () => {
      if (request.status === 200) resolve(JSON.parse(request.responseText));
      else reject(Problem.from(request.status, request.responseText));
    };
    signal.addEventListener("abort", () => request.abort());
    request.send(asForm(file, encoding, contexts));
  });
}
