"""Writing to the terminal: errors, remarks and tables."""

from __future__ import annotations

import re
import shutil
import sys
from collections.abc import Iterator, Sequence

import click

from atlas.client import display
from atlas.client.display import printable, width_of
from atlas.client.validation import read_validation, validation_lines
from atlas.errors import AtlasError, ShapeViolation, Unauthorized
from atlas.rdf.formats import N_TRIPLES


def describe(error: AtlasError) -> str:
    text = printable(str(error))
    if isinstance(error, Unauthorized):
        text = re.sub(", sent as .*", ": pass --key-file or --secret-file, or set ATLAS_SECRET", text)
    if error.excerpt:
        text += "".join(f"\n    {printable(line, layout=True)}" for line in error.excerpt.splitlines())
        if error.column and error.column <= len(error.excerpt) + 1 and not error.excerpt.startswith("…"):
            before = printable(error.excerpt[: error.column - 1], layout=True)
            text += (
                "\n    " + "".join(each if each == "\t" else " " * width_of(each) for each in before) + "^"
            )
    if isinstance(error, ShapeViolation):
        report = read_validation(N_TRIPLES.media_type, error.report.encode())
        text = "\n".join(
            [text, *(validation_lines(report, terminal_width()) if len(report.results) > 1 else ())]
        )
    return text


def note(text: str) -> None:
    """Print a remark on standard error, which leaves the answer alone in a pipe."""
    click.echo(printable(text), err=True)


def terminal_width() -> int | None:
    """The width that output must fit, or None in a pipe."""
    return shutil.get_terminal_size().columns if sys.stdout.isatty() else None


def table(heading: Sequence[str], rows: Sequence[Sequence[str]]) -> Iterator[str]:
    return display.table(heading, rows, terminal_width())


def show_version(version: int | None) -> None:
    """Show the version, but only on a terminal, since programs read the lines that a write prints."""
    if version is not None and sys.stderr.isatty():
        note(f"Version {version}")
