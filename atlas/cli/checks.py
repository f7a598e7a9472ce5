"""The commands that check the data: against SHACL shapes, and by the rules of OWL."""

from __future__ import annotations

import json
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from atlas.cli.connection import connected
from atlas.cli.flags import AT
from atlas.cli.queries import copy_answer
from atlas.cli.terminal import note, show_version, terminal_width
from atlas.client import calls, validation
from atlas.client.blocking import Transport
from atlas.client.display import counted, printable
from atlas.client.documents import Source, is_url
from atlas.rdf.prefixes import WELL_KNOWN, abbreviated

_GRAPH = click.option("--graph", metavar="IRI", multiple=True, help="Read only this graph. Repeatable.")
_OUTPUT = click.option("--output", "-o", type=click.Choice(["text", "json"]), default="text")


def _document(name: str) -> Source:
    return sys.stdin.buffer if name == "-" else name if is_url(name) else Path(name)


def _note_empty_graphs(transport: Transport, options: dict[str, Any]) -> None:
    """A check of a graph whose name is mistyped passes, so the user is told."""
    for graph in options["graph"]:
        if not transport.send(calls.query("ASK { ?s ?p ?o }", graph=graph, at=options["at"])):
            note(f"The graph {graph} has no statements.")


@click.command()
@click.argument("shapes")
@_GRAPH
@click.option("--output", "-o", type=click.Choice(["table", "turtle"]), default="table")
@click.option("--timeout", type=float, metavar="SECONDS")
@AT
@connected()
def validate(transport: Transport, shapes: str, output: str, **options: Any) -> None:
    """Check the data against SHACL shapes, and exit with 1 on a violation.

    SHAPES is a file, a folder, a URL, or - for standard input.
    """
    report = transport.send(validation.validate(_document(shapes), **options))
    _note_empty_graphs(transport, options)
    if output == "turtle":
        click.echo(validation.as_turtle(report), nl=False)
    else:
        click.echo("\n".join(validation.validation_lines(report, terminal_width())))
    sys.exit(any(result.severity not in ("Warning", "Info") for result in report.results))


@click.command("shapes")
@click.option("--install", metavar="SHAPES", help="Have every commit satisfy these, in place of any others.")
@click.option("--remove", is_flag=True, help="Let commits go unchecked again.")
@connected(operator=True, creates=True)
def installed_shapes(transport: Transport, install: str | None, remove: bool) -> None:
    """Print the shapes that every commit must satisfy, or change them."""
    if install and remove:
        raise click.UsageError("give --install or --remove, not both")
    if not install and not remove:
        copy_answer(transport, replace(validation.shapes(), headers={"Accept": "text/turtle"}), None)
        return
    count = transport.send(
        validation.install_shapes(_document(install)) if install else validation.remove_shapes()
    )
    click.echo(
        f"Commits must now satisfy {counted(count, 'shape')}." if install else "No shapes are installed now."
    )
    show_version(count.version)


def _line(statement: list[str]) -> str:
    return printable(" ".join(abbreviated(term, WELL_KNOWN) for term in statement))


@click.command()
@_GRAPH
@click.option("--limit", type=click.IntRange(1), help="List so many contradictions at most. [default: 100]")
@_OUTPUT
@AT
@connected()
def consistency(transport: Transport, output: str, **options: Any) -> None:
    """List what contradicts itself under OWL 2 RL, and exit with 1 if anything does."""
    report = transport.send(calls.consistency(**options))
    _note_empty_graphs(transport, options)
    if output == "json":
        click.echo(json.dumps(report, indent=2))
    elif report["consistent"]:
        click.echo("The data is consistent.")
    else:
        for each in report["contradictions"]:
            click.echo(
                "\n    ".join(
                    [f"These cannot all be true ({each['rule']}):", *map(_line, each["statements"])]
                )
            )
        click.echo("" if report["complete"] else "There are more: raise --limit.\n", nl=False)
    sys.exit(not report["consistent"])


@click.command()
@click.argument("statement", nargs=3, metavar="SUBJECT PREDICATE OBJECT")
@_GRAPH
@_OUTPUT
@AT
@connected()
def why(transport: Transport, statement: tuple[str, str, str], output: str, **options: Any) -> None:
    """Show how a statement follows under OWL 2 RL, and exit with 1 if it does not.

    Each term is an IRI, a name such as rdf:type or owl:sameAs, or a literal as Turtle writes it.
    """
    report = transport.send(calls.why(*map(_expanded, statement), **options))
    if output == "json":
        click.echo(json.dumps(report, indent=2))
    elif not report["steps"]:
        click.echo("It follows, but no proof was found." if report["follows"] else "It does not follow.")
    for number, step in enumerate(report["steps"] if output == "text" else (), 1):
        premises = ", ".join(str(each + 1) for each in step["premises"])
        click.echo(
            f"{number}. {_line(step['statement'])}  [{step['rule']}{premises and ' from ' + premises}]"
        )
    sys.exit(not report["follows"])


def _expanded(term: str) -> str:
    prefix, _, local = ("rdf:type" if term == "a" else term).partition(":")
    return WELL_KNOWN[prefix] + local if prefix in WELL_KNOWN else term
