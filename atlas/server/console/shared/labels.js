// Fitting names into a drawing.

const WORD = /\p{Lu}?\p{Ll}+\d*|\p{Lu}+\d*|[\p{L}\d]+|[^]/gu;

/**
 * A function that cuts each of the `names` to `length` letters, and keeps what tells it from the others.
 * The words that most names share are shortened first, and a word keeps its beginning and its number.
 */
export function clipper(names, length) {
  const shared = new Map();
  for (const name of new Set(names)) {
    for (const word of new Set(name.match(WORD))) shared.set(word, (shared.get(word) ?? 0) + 1);
  }
  const size = (text) => [...text].length;
  return (name) => {
    const words = name.match(WORD) ?? [];
    const order = [...words.keys()].sort((a, b) => shared.get(words[b]) - shared.get(words[a]) || a - b);
    for (const least of [4, 1]) {
      for (const at of order) {
        const over = size(words.join("")) - length;
        const [, letters, number] = words[at].match(/^(\p{L}*)…?(\d*)$/u) ?? [];
        if (over > 0 && letters && size(letters) > least + 1) {
          words[at] = `${[...letters].slice(0, Math.max(least, size(letters) - over - 1)).join("")}…${number}`;
        }
      }
    }
    const letters = [...words.join("")];
    if (letters.length <= length) return letters.join("");
    return `${letters.slice(0, length / 2).join("")}…${letters.slice(1 - length / 2).join("")}`;
  };
}
