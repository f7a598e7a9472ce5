// Moving about a table by the arrow keys, so that the whole of it is one stop for the Tab key.

const MOVES = { ArrowUp: [-1, 0], ArrowDown: [1, 0], ArrowLeft: [0, -1], ArrowRight: [0, 1], PageUp: [-10, 0], PageDown: [10, 0] };

/** Each cell, or the link or button in it, can then be reached. `place` is `[row, column]`, and is kept up to date. */
export function navigable(table, place = [0, 0]) {
  const clamp = (number, list) => Math.max(0, Math.min(number, list.length - 1));
  const stopOf = (cell) => cell.querySelector("a, button") ?? cell;
  function stopAt(row, column) {
    const { cells } = table.rows[clamp(row, table.rows)];
    return cells.length ? stopOf(cells[clamp(column, cells)]) : table;
  }

  for (const stop of table.querySelectorAll("th, td, a, button")) stop.tabIndex = -1;
  let current = stopAt(...place);
  current.tabIndex = 0;
  table.addEventListener("focusin", ({ target }) => {
    const cell = target.closest("th, td");
    if (cell) place.splice(0, 2, cell.parentElement.rowIndex, cell.cellIndex);
    [current.tabIndex, current] = [-1, target];
    current.tabIndex = 0;
  });
  table.addEventListener("keydown", (event) => {
    const move = MOVES[event.key] ?? { Home: [-Infinity, 0], End: [Infinity, 0] }[event.key];
    if (!move || event.altKey || event.shiftKey || event.metaKey) return;
    event.preventDefault();
    stopAt(place[0] + move[0], place[1] + move[1]).focus();
  });
  return () => current.focus();
}
