// An answer that follows the data, through /subscribe.

import { events, fromResults, Problem, unreachable } from "../shared/api.js";
import { toNTriples } from "../shared/ntriples.js";

/** Calls `onAnswer(answer, freshRows)` after each whole commit. It ends only by throwing. */
export async function follow(parameters, signal, onAnswer) {
  let answer;
  const key = (row) => answer.variables.map((name) => (row[name] ? toNTriples(row[name]) : "")).join("\n");
  for await (const { event, data } of events("subscribe", parameters, signal)) {
    if (event === "error") throw new Problem(data);
    const change = fromResults(data);
    if (event === "snapshot" || !change.rows) answer = change;
    else if (event === "added") answer = { ...answer, rows: [...change.rows, ...answer.rows] };
    else if (event === "removed") {
      // An answer may have a row twice, and then loses one copy for each that is named.
      const going = Map.groupBy(change.rows, key);
      answer = { ...answer, rows: answer.rows.filter((row) => !going.get(key(row))?.pop()) };
    }
    if (data.complete !== false) onAnswer(answer, new Set(event === "added" ? change.rows : []));
  }
  throw unreachable();
}
