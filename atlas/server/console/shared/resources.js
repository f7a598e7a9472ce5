// Finding resources for a list, as someone types.

import { getJson } from "./api.js";

/**
 * Takes the parameters of /suggest, and gives its items. Where any resource will do, the text index answers.
 * The slower list is read only if that finds nothing, as for part of an IRI.
 */
export async function suggested(asked, signal) {
  const { what, type, subject, path, search, graph, order, limit, offset = 0 } = asked;
  const words = search?.match(/[\p{L}\p{N}\p{M}]+/gu);
  if (what === "subjects" && words && !/[:/#]/.test(search) && ![type, subject, path].some((each) => each?.length) && (order ?? "rank") === "rank") {
    const q = words.map((word) => `${word.toLowerCase()}*`).join(" AND ");
    const { items } = await getJson("search", { q, graph, limit: offset + limit }, signal);
    if (items.length) return items.filter(({ term }) => term.type === "uri").slice(offset);
  }
  return (await getJson("suggest", asked, signal)).items;
}
