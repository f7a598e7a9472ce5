"""`atlas graphs`, which lists what is stored, and `atlas export`, which saves it as RDF."""

from __future__ import annotations

import json
import warnings
from pathlib import Path

import click

from atlas.cli.connection import connected
from atlas.cli.flags import AT
from atlas.cli.queries import copy_answer
from atlas.cli.terminal import note, show_version, table
from atlas.client import calls
from atlas.client.blocking import Transport
from atlas.client.display import counted, printable
from atlas.client.exports import MERGED, Export
from atlas.client.request import Items
from atlas.client.store import Store
from atlas.limits import format_size
from atlas.rdf import formats


@click.command()
@click.option("--output", "-o", type=click.Choice(["table", "json"]), default="table")
@AT
@connected()
def graphs(transport: Transport, output: str, at: str | None) -> None:
    """List each graph and its number of statements."""
    items = transport.send(calls.graphs(at=at))
    if output == "json":
        click.echo(json.dumps(items, indent=2))
    else:
        click.echo("\n".join(graph_lines(items)))


def graph_lines(items: Items) -> list[str]:
    if not items:
        return ["There are no statements yet: `atlas publish FILE` stores some."]
    rows = [[item["graph"] or "(default)", f"{item['statements']:,}"] for item in items]
    total = counted(sum(item["statements"] for item in items), "statement")
    return [*table(["graph", "statements"], rows), f"({total} in {counted(len(items), 'graph')})"]


@click.command()
@click.argument("file", type=click.Path(dir_okay=False, allow_dash=True))
@click.option("--graph", metavar="IRI", help='Only this graph, or "default". [default: all graphs]')
@click.option(
    "--format",
    metavar="FORMAT",
    help=f"{'|'.join(format.name for format in formats.GRAPH_FORMATS)}. [default: by name; nquads for -]",
)
@AT
@connected()
def export(transport: Transport, file: str, graph: str | None, format: str | None, at: str | None) -> None:
    """Save statements as RDF. FILE may be - for standard output.

    Its name gives the format and the compression, as in books.trig.gz.
    """
    if file == "-":
        asked = Export(file, graph, at, format or formats.N_QUADS.name)
        if asked.merging and transport.send(asked.merging):
            note(f"warning: {MERGED}")
        copy_answer(transport, asked.request, None)
        return
    with warnings.catch_warnings(record=True) as remarks:
        warnings.simplefilter("always", UserWarning)
        size = Store(transport).export(file, graph=graph, at=at, format=format)
    for remark in remarks:
        note(f"warning: {remark.message}")
    if Path(file).is_file():
        click.echo(printable(f"Wrote {format_size(Path(file).stat().st_size)} to {file}"))
        show_version(size.version)
