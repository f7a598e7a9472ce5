"""`atlas search`, which finds resources by the words in their texts."""

from __future__ import annotations

import json
from typing import Any

import click

from atlas.cli.connection import connected
from atlas.cli.flags import AT
from atlas.cli.terminal import table
from atlas.client import calls
from atlas.client.blocking import Transport

_SHOWN_CHARACTERS = 160


@click.command()
@click.argument("words", nargs=-1, required=True)
@click.option("--limit", type=click.IntRange(0), default=20, show_default=True, help="List so many at most.")
@click.option("--graph", metavar="IRI", multiple=True, help="Read only this graph. Repeatable.")
@click.option("--output", "-o", type=click.Choice(["table", "json"]), default="table")
@AT
@connected()
def search(transport: Transport, words: tuple[str, ...], output: str, **options: Any) -> None:
    """List the resources that best match some words.

    WORDS may have "phrases", prefixes*, AND, OR and NOT.
    """
    items = transport.send(calls.search(" ".join(words), **options))
    if output == "json":
        click.echo(json.dumps(items, indent=2))
    elif items:
        click.echo("\n".join(table(["resource", "label", "score", "text"], list(map(_row, items)))))
    else:
        click.echo("Nothing matches.")


def _row(item: dict[str, Any]) -> list[str]:
    term, text = item["term"], item["text"]
    name = f"<{term['value']}>" if term["type"] == "uri" else f"_:{term['value']}"
    brief = text if len(text) <= _SHOWN_CHARACTERS else text[:_SHOWN_CHARACTERS] + "…"
    return [name, item["label"], f"{item['score']:.2f}", brief]
