"""`atlas sources`, which lists, loads and removes MashQL's sources on the web."""

from __future__ import annotations

import click

from atlas.cli.connection import connected
from atlas.cli.flags import AT
from atlas.cli.terminal import table
from atlas.client import sources as requests
from atlas.client.blocking import Transport


@click.command()
@click.option("--load", metavar="URL", multiple=True, help="Load this source, or fetch it again. Repeatable.")
@click.option("--remove", metavar="URL", multiple=True, help="Remove this source and its graph. Repeatable.")
@AT
@connected()
def sources(transport: Transport, load: tuple[str, ...], remove: tuple[str, ...], at: str | None) -> None:
    """List the sources that MashQL queries have loaded from the web."""
    if at and (load or remove):
        raise click.UsageError("--at only lists, so it cannot be combined with --load or --remove")
    for url in remove:
        transport.send(requests.remove_source(url))
    for url in load:
        transport.send(requests.load_source(url))
    loaded = transport.send(requests.sources(at=at))
    rows = [[each["url"], f"{each['statements']:,}", each["refreshed"]] for each in loaded]
    click.echo("\n".join(table(["source", "statements", "refreshed"], rows)))
