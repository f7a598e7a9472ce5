"""Text for people. Whatever came from data goes through `printable`, so it cannot drive the terminal."""

from __future__ import annotations

import sys
import unicodedata
from collections.abc import Iterator, Sequence

import click

from atlas.errors import AtlasError

MAX_PADDING = 80  # a longer cell pushes its neighbours along; it is never cut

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


def describe(error: AtlasError) -> str:
    text = printable(str(error))
    if error.excerpt:
        text += "".join(f"\n    {printable(line, layout=True)}" for line in error.excerpt.splitlines())
        if error.column and error.column <= len(error.excerpt) + 1 and not error.excerpt.startswith("…"):
            before = printable(error.excerpt[: error.column - 1], layout=True)
            text += "\n    " + "".join(each if each == "\t" else " " * _width(each) for each in before) + "^"
    return text


def note(text: str) -> None:
    """Print a remark on standard error, which leaves the answer alone in a pipe."""
    click.echo(printable(text), err=True)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def table(heading: Sequence[str], rows: Sequence[Sequence[str]]) -> Iterator[str]:
    cells = [[printable(cell) for cell in row] for row in (heading, *rows)]
    widths = [min(MAX_PADDING, max(map(_width, column))) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    for row in cells:
        padded = [cell + " " * (width - _width(cell)) for cell, width in zip(row, widths, strict=True)]
        yield "  ".join(padded).rstrip()


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    return sum(
        0 if unicodedata.combining(each) else 1 + (unicodedata.east_asian_width(each) in "WF")
        for each in text
    )


def show_version(version: int | None) -> None:
    """Show the version, but only on a terminal, since programs read the lines that a write prints."""
    if version is not None and sys.stderr.isatty():
        note(f"Version {version}")
