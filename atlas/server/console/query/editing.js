// The keys that edit more than they type: indenting, closing brackets and commenting out.

const INDENT = "  ";
const PAIRS = { "{": "}", "(": ")", "[": "]", '"': '"' };

/** Through the browser's own command, so that it can be undone. It leaves the caret after the text. */
export function replace(input, start, end, text) {
  input.focus();
  input.setSelectionRange(start, end);
  if (start !== end || text) document.execCommand(text ? "insertText" : "delete", false, text);
}

/** Change the lines that the selection touches, and keep them selected. */
function changeLines(input, change) {
  const { value, selectionStart, selectionEnd } = input;
  const start = selectionStart && value.lastIndexOf("\n", selectionStart - 1) + 1;
  const end = `${value}\n`.indexOf("\n", Math.max(selectionStart, selectionEnd - 1));
  const text = change(value.slice(start, end).split("\n")).join("\n");
  replace(input, start, end, text);
  const caret = Math.max(start, selectionStart + text.length - (end - start));
  input.setSelectionRange(...(selectionStart === selectionEnd ? [caret, caret] : [start, start + text.length]));
}

function toggledComments(lines) {
  const written = lines.filter((line) => line.trim());
  if (written.every((line) => /^\s*#/.test(line))) return lines.map((line) => line.replace(/^(\s*)# ?/, "$1"));
  const depth = Math.min(...written.map((line) => line.search(/\S/)));
  return lines.map((line) => (line.trim() ? `${line.slice(0, depth)}# ${line.slice(depth)}` : line));
}

/** Whether the key was handled. */
export function edit(input, { key, ctrlKey, metaKey, altKey, shiftKey, isComposing }) {
  const { value, selectionStart: start, selectionEnd: end } = input;
  const line = value.slice(start && value.lastIndexOf("\n", start - 1) + 1, start);
  const [before, after, indent] = [line.at(-1), value[end] ?? "", line.match(/^[ \t]*/)[0]];
  const moveTo = (at, to = at) => input.setSelectionRange(at, to);
  // AltGr, with which many keyboards type brackets, arrives as Ctrl and Alt.
  const isCommand = metaKey || (ctrlKey && !altKey);
  if (isComposing) return false;
  if (isCommand && key === "/") changeLines(input, toggledComments);
  else if (isCommand) return false;
  else if (key === "Tab" && shiftKey) changeLines(input, (lines) => lines.map((each) => each.replace(/^( {1,2}|\t)/, "")));
  else if (key === "Tab" && start < end) changeLines(input, (lines) => lines.map((each) => INDENT + each));
  else if (key === "Tab") replace(input, start, end, INDENT);
  else if (key === "Enter") {
    const opener = line.trimEnd().at(-1);
    const inner = `\n${indent}${"{([".includes(opener) ? INDENT : ""}`;
    replace(input, start, end, inner + (opener !== '"' && after && PAIRS[opener] === after ? `\n${indent}` : ""));
    moveTo(start + inner.length);
  } else if (start === end && key === after && Object.values(PAIRS).includes(key)) moveTo(start + 1);
  else if (key === "}" && start === end && line === indent && value.slice(end).match(/^\s*/)[0].includes("\n") && /^\s*\}/.test(value.slice(end)) && isBalanced(value)) {
    // The brace that was closed when it was opened is on the next line, so the typed one steps over it.
    const own = end + value.slice(end).indexOf("}");
    const kept = value.slice(value.lastIndexOf("\n", own) + 1, own + 1);
    replace(input, start - line.length, own + 1, kept);
  } else if (key === "}" && line && line === indent) replace(input, start - Math.min(line.length, INDENT.length), end, key);
  else if (Object.hasOwn(PAIRS, key) && (start < end || /^[\s)\]},;.]?$/.test(after)) && !isInText(line, key)) {
    replace(input, start, end, key + value.slice(start, end) + PAIRS[key]);
    moveTo(start + 1, end + 1);
  } else if (key === "Backspace" && start === end && after && PAIRS[before] === after) replace(input, start - 1, end + 1, "");
  else return false;
  return true;
}

const isBalanced = (text) => text.split("{").length === text.split("}").length;

/** Whether the line so far ends inside a string, or a quote would make a long one. */
function isInText(line, key) {
  return line.replace(/\\./g, "").split('"').length % 2 === 0 || (key === '"' && /["\p{L}\d]$/u.test(line));
}
