"""`atlas query`, `atlas update` and `atlas watch`."""

from __future__ import annotations

import codecs
import json
import os
import re
import sys
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import click

from atlas.cli.answers import answer_lines, explanation_lines
from atlas.cli.connection import connected, decoded
from atlas.cli.flags import AT, together
from atlas.cli.terminal import note, show_version
from atlas.client import calls
from atlas.client.blocking import Transport
from atlas.client.display import counted, printable
from atlas.client.request import HttpRequest
from atlas.client.results import text_rows
from atlas.client.store import Store
from atlas.errors import AtlasError, BadInput
from atlas.rdf import formats

SMALL_ANSWER = 1_000  # bytes: no more than a heading, or a count of nothing

_OUTPUTS = (*formats.RESULT_FORMATS, formats.ARROW, formats.SPREADSHEET, formats.HTML, *formats.GRAPH_FORMATS)
_SPARQL_PATTERN = re.compile(r"\b(?:select|ask|construct)\b[^{]*\{\s*[^\s}]|\bdescribe\b", re.IGNORECASE)
_QUERY_FILE = re.compile(r"[\w./\\~-]+\.(?:rq|ru|sparql|rql|rul|tpql)", re.IGNORECASE)
_NAMES_GRAPHS = re.compile(r"(?<![\w?$:/#])(?:graph|from|service)\b", re.IGNORECASE)


def _text(_context: click.Context, _parameter: click.Parameter, given: str) -> str:
    if given == "-":
        return decoded(sys.stdin.buffer.read(), "standard input")
    if given.startswith("@"):
        return decoded(Path(given[1:]).read_bytes(), given[1:])
    # A plain word is an RQL query for a class, even if a file has that name.
    if not (_QUERY_FILE.fullmatch(given) or (set(given) & set("./\\") and os.path.exists(given))):
        return given
    if formats.for_file(given):
        raise BadInput(f"{given} is a document, not a query or an update: `atlas publish` stores it")
    return decoded(Path(given).read_bytes(), given)


def _parameters(_context: click.Context, _parameter: click.Parameter, given: Iterable[str]) -> dict[str, str]:
    pairs = [each.partition("=") for each in given]
    if not all(name and value for name, _, value in pairs):
        raise click.BadParameter('write it as name=<http://example.org/> or name="text"')
    return {name: calls.Written(value) for name, _, value in pairs}


_RUNNING = together(
    click.option("--base", metavar="IRI", help="For relative IRIs."),
    click.option("--timeout", type=float, metavar="SECONDS"),
    click.option("--union-default-graph", is_flag=True, help="Let SPARQL see all graphs as its default one."),
    click.option("--inference", type=click.Choice(["none", "rdfs", "owl"], case_sensitive=False)),
    click.option("--algorithm", type=click.Choice(["auto", "qc", "sbv"], case_sensitive=False)),
)
_TEXT = together(
    click.argument("text", callback=_text),
    click.option(
        "--param",
        "parameters",
        metavar="NAME=TERM",
        multiple=True,
        callback=_parameters,
        help="A variable's value, in N-Triples. Repeatable.",
    ),
    _RUNNING,
)
_VERSION_AND_GRAPHS = together(
    click.option("--graph", metavar="IRI", multiple=True, help="Read only this graph. Repeatable."), AT
)
_QUERY = together(
    _TEXT,
    click.option("--lang", type=click.Choice(["sparql", "rql", "tpql", "mashql"], case_sensitive=False)),
    _VERSION_AND_GRAPHS,
)
READING = together(_RUNNING, _VERSION_AND_GRAPHS)


@click.command()
@_QUERY
@click.option("--explain", is_flag=True, help="Show which nodes did what, in place of the answer.")
@click.option(
    "--output",
    "-o",
    metavar="FORMAT",
    help=f"table, {', '.join(format.name for format in _OUTPUTS)}. "
    "[default: table on a terminal, else tsv or ntriples]",
)
@click.option("--full-iris", is_flag=True, help="In a table, do not shorten IRIs by the query's prefixes.")
@connected()
def query(
    transport: Transport, text: str, explain: bool, output: str | None, full_iris: bool, **options: Any
) -> None:
    """Run a query. TEXT may be a file, or - for standard input."""
    as_table = output == "table" or (output is None and sys.stdout.isatty())
    if explain:
        report = transport.send(calls.explain(text, **options))
        click.echo("\n".join(explanation_lines(report)) if as_table else json.dumps(report, indent=2))
        return
    request = calls.query(text, **options)
    if as_table:
        result = transport.send(request)
        click.echo("\n".join(answer_lines(result, full_iris=full_iris)))
        small = len(result) <= 1
    else:
        small = copy_answer(transport, request, formats.by_name(output) if output else None) < SMALL_ANSWER
    if small and not (options["graph"] or options["union_default_graph"]):
        explain_default_graph(transport, text, options["at"])


def copy_answer(transport: Transport, request: HttpRequest[object], format: formats.Format | None) -> int:
    """Stream the answer as the node writes it, and count its bytes."""
    if format is formats.ARROW and sys.stdout.isatty():
        raise click.UsageError("Arrow is not text: redirect the output to a file")
    if format:
        request = replace(
            request,
            headers={**request.headers, "Accept": format.media_type},
            options={**request.options, "spreadsheet": format is formats.SPREADSHEET},
        )
    size, terminal, decoder = 0, sys.stdout.isatty(), codecs.getincrementaldecoder("utf-8")()
    with transport.stream(request) as reply:
        if format and not formats.by_media_type(reply.content_type, [format]):
            raise BadInput(f"this kind of answer cannot be written as {format.name}")
        for chunk in reply:
            size += len(chunk)
            if terminal:
                sys.stdout.write(printable(decoder.decode(chunk), layout=True))
            else:
                sys.stdout.buffer.write(chunk)
    sys.stdout.flush()
    return size


def explain_default_graph(transport: Transport, text: str, at: str | None) -> None:
    if not _SPARQL_PATTERN.search(text) or _NAMES_GRAPHS.search(text):
        return
    with suppress(AtlasError):  # the answer is out, and a hint is not worth failing for
        if not transport.send(calls.query("ASK { ?s ?p ?o }", at=at)) and transport.send(
            calls.query("ASK { GRAPH ?g { ?s ?p ?o } }", at=at)
        ):
            note(
                "The default graph is empty: all the data is in named graphs. "
                "Add --union-default-graph or --graph IRI, or use GRAPH in the query."
            )


@click.command()
@_TEXT
@click.option("--lang", type=click.Choice(["sparql", "rul"], case_sensitive=False))
@click.option("--graph", metavar="IRI", help="The graph for statements that name none.")
@click.option("--check-schema", is_flag=True, help="Refuse a RUL update that does not fit the schema.")
@click.option("--output", "-o", type=click.Choice(["text", "json"]), default="text")
@connected(creates=True)
def update(transport: Transport, text: str, output: str, **options: Any) -> None:
    """Run a SPARQL or RUL update. TEXT may be a file, or - for standard input."""
    done = transport.send(calls.update(text, **options))
    for warning in done.warnings:
        note(f"warning: {warning}")
    if output == "json":
        click.echo(json.dumps({name: value for name, value in asdict(done).items() if name != "warnings"}))
        return
    click.echo(update_summary(done))
    show_version(done.version)


def update_summary(done: calls.Updated) -> str:
    others = f", {done.still_claimed:,} of them still claimed by others" if done.still_claimed else ""
    return f"{counted(done.inserted, 'statement')} inserted, {done.removed:,} removed{others}"


@click.command()
@_QUERY
@click.option("--output", "-o", type=click.Choice(["tsv", "json"]), default="tsv")
@connected()
def watch(transport: Transport, text: str, output: str, **options: Any) -> None:
    """Print a query's answer, then each row that comes (+) or goes (-), until interrupted."""
    with suppress(KeyboardInterrupt):
        for change in Store(transport).subscribe(text, **options):
            names, rows = change.rows.variables, text_rows(change.rows)
            if output == "json":
                named = [dict(zip(names, row, strict=True)) for row in rows]
                click.echo(
                    json.dumps(
                        {
                            "kind": change.kind,
                            "rows": named,
                            "version": change.version,
                            "complete": change.complete,
                        }
                    )
                )
                continue
            sign = "-" if change.kind == "removed" else "+"
            lines = ["\t".join([sign, *(term or "" for term in row)]) for row in rows]
            if change.kind == "snapshot":
                lines.insert(0, "".join(f"\t?{name}" for name in names))
            click.echo(printable("\n".join(lines), layout=True))
