"""Text for people. Whatever came from data goes through `printable`, so it cannot drive the terminal."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterator, Sequence
from itertools import zip_longest

_MAX_PADDING = 80  # with no width to fit, a longer cell pushes its neighbours along
_MIN_COLUMN = 12
_GAP = "  "
_BREAKS = " /#"

_BIDIRECTIONAL = (*range(0x202A, 0x202F), *range(0x2066, 0x206A))
_CONTROLS = {
    code: f"\\u{code:04X}" for code in (*range(0x20), *range(0x7F, 0xA0), 0x2028, 0x2029, *_BIDIRECTIONAL)
}
_CONTROLS_BUT_LAYOUT = {code: text for code, text in _CONTROLS.items() if chr(code) not in "\t\n"}


def printable(text: str, *, layout: bool = False) -> str:
    """The text with its control characters escaped. With `layout`, tabs and line breaks are let through."""
    if layout:
        return text.replace("\r\n", "\n").translate(_CONTROLS_BUT_LAYOUT)
    return text.translate(_CONTROLS)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def table(heading: Sequence[str], rows: Sequence[Sequence[str]], fit: int | None = None) -> Iterator[str]:
    """The lines of a table, none wider than `fit`. Cells are wrapped, and never cut.

    Where the columns are too many even so, each row becomes a list of its cells.
    """
    cells = [[printable(cell) for cell in row] for row in (heading, *rows)]
    widths = [max(map(width_of, column)) for column in zip(*cells, strict=True)]
    if fit is None:
        widths = [min(_MAX_PADDING, width) for width in widths]
    elif narrowed := _narrowed(widths, fit - len(_GAP) * (len(widths) - 1)):
        widths = narrowed
    else:
        yield from _listed(cells[0], cells[1:], fit)
        return
    cells.insert(1, ["-" * width for width in widths])
    for row in cells:
        wrapped = [_wrapped(cell, width) if fit else [cell] for cell, width in zip(row, widths, strict=True)]
        for line in zip_longest(*wrapped, fillvalue=""):
            yield _GAP.join(map(_padded, line, widths)).rstrip()


def width_of(text: str) -> int:
    """How many columns of a terminal the text takes."""
    if text.isascii():
        return len(text)
    return sum(
        0 if unicodedata.combining(each) else 1 + (unicodedata.east_asian_width(each) in "WF")
        for each in text
    )


def _padded(text: str, width: int) -> str:
    return text + " " * (width - width_of(text))


def _narrowed(widths: list[int], room: int) -> list[int] | None:
    """The widths with the widest cut down alike until all fit, or None if they would be too narrow."""
    for done, width in enumerate(sorted(widths)):
        if width > (share := room // (len(widths) - done)):
            return [min(each, share) for each in widths] if share >= _MIN_COLUMN else None
        room -= width
    return widths


def _listed(heading: Sequence[str], rows: Sequence[Sequence[str]], fit: int) -> Iterator[str]:
    left = min(max(map(width_of, heading)), fit // 3)
    for number, row in enumerate(rows):
        if number:
            yield ""
        for name, cell in zip(heading, row, strict=True):
            for label, text in zip_longest(
                _wrapped(name, left), _wrapped(cell, fit - left - len(_GAP)), fillvalue=""
            ):
                yield (_padded(label, left) + _GAP + text).rstrip()


def _wrapped(text: str, width: int) -> list[str]:
    """Lines that add up to the text. Each ends after a space or a part of an IRI, if one is near its end."""
    if width_of(text) <= width:
        return [text]
    lines, start = [], 0
    while start < len(text):
        stop = min(start + max(width, 1), len(text))
        while stop > start + 1 and width_of(text[start:stop]) > width:
            stop -= 1
        if stop < len(text):
            stop = max(text.rfind(mark, (start + stop) // 2, stop) for mark in _BREAKS) + 1 or stop
        lines.append(text[start:stop])
        start = stop
    return lines
