"""`atlas publish`, which stores files, folders and archives."""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import quote

import click

from atlas.cli.connection import connected
from atlas.cli.progress import ProgressLine
from atlas.cli.terminal import note, show_version
from atlas.client import calls
from atlas.client.blocking import Transport
from atlas.client.contexts import ContextFinder
from atlas.client.display import counted, printable
from atlas.client.documents import is_url, size_of, visible_files
from atlas.errors import AtlasError, BadInput
from atlas.rdf import formats
from atlas.rdf.terms import DEFAULT_BASE

STANDARD_INPUT = Path("-")
_FORMATS = "|".join(format.name for format in formats.DOCUMENT_FORMATS)


def _contexts(_context: click.Context, _option: click.Parameter, values: tuple[str, ...]) -> dict[str, Path]:
    pairs = [value.rpartition("=") for value in values]  # a URL is likelier to hold `=` than a file's name
    if not all(url and file for url, _, file in pairs):
        raise click.BadParameter("write the context's URL, then =, then the file that holds it")
    return {url: Path(file) for url, _, file in pairs}


@click.command()
@click.argument("files", metavar="FILE...", nargs=-1, required=True, type=click.Path(allow_dash=True))
@click.option("--graph", metavar="IRI", help="The graph for statements that name none.")
@click.option("--group", metavar="NAME", help="Put the graphs in this group for path searches, or in none.")
@click.option("--format", metavar="FORMAT", help=f"{_FORMATS}. [default: by name or content]")
@click.option("--base", metavar="IRI", help=f"For relative IRIs. [default: {DEFAULT_BASE}FILE]")
@click.option("--encoding", metavar="NAME", help="For text that is not UTF-8, such as windows-1252.")
@click.option("--lenient", is_flag=True, help="Skip faulty statements and report them.")
@click.option("--keep-labels", is_flag=True, help="Let blank node labels name stored nodes, not new ones.")
@click.option(
    "--context",
    "contexts",
    metavar="URL=FILE",
    multiple=True,
    callback=_contexts,
    help="Use this file for a JSON-LD context. May be repeated.",
)
@connected(creates=True)
def publish(
    transport: Transport, files: tuple[str, ...], base: str | None, contexts: dict[str, Path], **options: Any
) -> None:
    """Store documents. FILE may be a URL, a folder, a zip or tar archive, or - for standard input.

    A file with an error stores nothing and ends the command; the files before it stay stored.
    """
    documents = [document for file in files for document in _documents(file)]
    finder = ContextFinder(contexts)
    total, began, statements = sum(size for _, _, size in documents), time.monotonic(), 0
    with ProgressLine(total) as progress:
        for file, relative, _ in documents:
            name = "standard input" if file == STANDARD_INPUT else str(file)
            request = calls.publish(
                sys.stdin.buffer if file == STANDARD_INPUT else file,
                base=base or (None if relative is None else DEFAULT_BASE + quote(os.fsencode(relative))),
                contexts=finder,
                **options,
            )
            progress.begin(name, size_of(request.body), partial(transport.send, calls.share_stored(request)))
            try:
                published = transport.send(replace(request, progress=progress.sent))
            except AtlasError as error:
                error.detail = f"{name}, {error}" if error.line else f"{name}: {error}"
                error.line = error.column = None
                raise
            progress.clear()
            _report(name, published)
            statements += published.statements
    if len(documents) > 1:
        seconds = time.monotonic() - began
        click.echo(f"{counted(statements, 'statement')} from {len(documents):,} files in {seconds:.1f} s")
    show_version(published.version)


def _documents(name: str) -> Iterator[tuple[Path | str, str | None, int]]:
    """Each file or URL, its name for the base IRI, and its size. A missing file fails at once."""
    given = Path(name)
    if is_url(name):
        yield name, None, 0
    elif given == STANDARD_INPUT:
        yield given, "", 0
    elif not given.is_dir():
        yield given, given.name, given.stat().st_size
    else:
        visible = visible_files(given)
        named = [file for file in visible if formats.is_document(file.name)]
        documents = [file for file in named if not _holds_other_data(given / file)]
        if not documents:
            raise BadInput(f"there is no RDF file in the folder {given}")
        if others := len(visible) - len(named):
            note(f"{given}: left out {counted(others, 'file')} with no RDF extension")
        for file in documents:
            yield given / file, file.as_posix(), (given / file).stat().st_size


def _holds_other_data(file: Path) -> bool:
    if not formats.may_be_other_data(file.name):
        return False
    # The readers load Polars, which most folders need not wait for.
    from atlas.rdf.reading import ReadOptions
    from atlas.rdf.reading.collection import other_content

    if what := other_content(file, ReadOptions()):
        note(f"left out {file}, which is {what}")
    return what is not None


def _report(name: str, published: calls.Published) -> None:
    for skipped in published.skipped:
        place = filter(None, [name, skipped.get("file"), skipped["line"] and f"line {skipped['line']}"])
        note(f"{', '.join(place)}: skipped: {skipped['reason']}")
    for warning in published.warnings:
        note(f"{name}: warning: {warning}")
    faults = f", {counted(published.skipped_count, 'fault')} skipped" if published.skipped_count else ""
    click.echo(printable(f"{name}: {counted(published.statements, 'statement')}{faults}"))
