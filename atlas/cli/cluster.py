"""`atlas cluster`, which runs several nodes on one machine."""

from __future__ import annotations

import os
from pathlib import Path

import click

from atlas.cli.flags import FOLDER
from atlas.cli.processes import LocalNetwork
from atlas.cli.terminal import note, table
from atlas.client.display import counted
from atlas.errors import CannotStart
from atlas.overlay.address import DEFAULT_PORT, Address


@click.command(context_settings={"ignore_unknown_options": True})
@click.option("--nodes", type=click.IntRange(1, 64), default=3, show_default=True, help="How many.")
@click.option("--data", type=FOLDER, required=True, help="Gets a folder and a log for each node.")
@click.option(
    "--bind",
    metavar="HOST:PORT",
    default=f"127.0.0.1:{DEFAULT_PORT}",
    show_default=True,
    help="The first node's address. The others take the ports after it.",
)
@click.argument("node_flags", nargs=-1, type=click.UNPROCESSED)
def cluster(nodes: int, data: Path, bind: str, node_flags: tuple[str, ...]) -> None:
    """Run several nodes on this machine, until interrupted. Other flags go to each `atlas node`."""
    first = Address.parse(bind)
    addresses = [str(Address(first.host, first.port and first.port + number)) for number in range(nodes)]
    with LocalNetwork(data, os.environ) as network:
        network.start(addresses, node_flags)
        rows = [[node.name, node.id, node.url, str(node.process.pid)] for node in network.nodes]
        click.echo("\n".join(table(["node", "id", "url", "pid"], rows)))
        click.echo(f"A network of {counted(nodes, 'node')} is ready. Ctrl-C stops it.")
        for node in network.endings():
            note(f"{node.name} has stopped; its log is {node.log}")
        raise CannotStart("every node has stopped")
