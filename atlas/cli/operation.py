"""The operator's commands: membership, running queries, backups, and the upkeep of the stores."""

from __future__ import annotations

import json
import re
import sys
from pathlib import Path

import click

from atlas.cli.connection import connected
from atlas.cli.flags import AT
from atlas.cli.terminal import show_version, table
from atlas.client import calls
from atlas.client.blocking import Transport
from atlas.client.display import counted, printable
from atlas.client.request import HttpRequest, read_json
from atlas.client.store import Store
from atlas.errors import Damaged
from atlas.limits import format_size

_FILE = click.Path(dir_okay=False, path_type=Path)
_PREFIXES = re.compile(r"^(?:\s*PREFIX\s+\S*:\s*<[^<>]*>)+", re.IGNORECASE)
_OUTPUT = click.option("--output", "-o", type=click.Choice(["text", "json"]), default="text")


@click.command()
@connected(operator=True)
def leave(transport: Transport) -> None:
    """Have the node at --url hand its shards over, and stop."""
    if len(transport.nodes.endpoints) > 1:  # failing over would make the wrong node leave
        raise click.UsageError("name the one node that is to leave, with --url")
    left = transport.send(HttpRequest("POST", "/leave", read_json))["left"]
    click.echo(printable(f"Node {left[:12]} has handed its shards over, and is stopping."))


@click.command()
@click.argument("id")
@connected(operator=True)
def evict(transport: Transport, id: str) -> None:
    """Give up on a dead node, and replace it now. The start of its ID is enough."""
    evicted = transport.send(HttpRequest("POST", "/evict", read_json, {"id": id}))["evicted"]
    click.echo(printable(f"Node {evicted[:12]} is evicted. `atlas status` shows the repair."))


@click.command("queries")
@click.option("--output", "-o", type=click.Choice(["table", "json"]), default="table")
@connected(operator=True)
def running_queries(transport: Transport, output: str) -> None:
    """List the queries and updates that are running in the network."""
    running = transport.send(calls.queries())
    if output == "json":
        click.echo(json.dumps(running, indent=2))
    elif not running:
        click.echo("Nothing is running.")
    else:
        rows = [
            [
                each["id"],
                each["node"],
                f"{each['seconds']:.1f}",
                format_size(each["memory"]),
                _gist(each["text"]),
            ]
            for each in running
        ]
        click.echo(
            "\n".join(
                table(["id", "node", "seconds", "memory", "text"], [[*map(printable, row)] for row in rows])
            )
        )


def _gist(text: str) -> str:
    words = " ".join(_PREFIXES.sub("", text).split())
    return words if len(words) <= 80 else words[:79] + "…"


@click.command()
@click.argument("id")
@connected(operator=True)
def cancel(transport: Transport, id: str) -> None:
    """Stop a query or an update. `atlas queries` lists their ids."""
    transport.send(calls.cancel(id))
    click.echo(printable(f"Cancelled {id}."))


@click.command()
@click.confirmation_option(
    prompt="Writes that only the lost nodes held will be gone, and those nodes must never return. Go on?"
)
@connected(operator=True)
def recover(transport: Transport) -> None:
    """Go on with what is left of shards that lost most of their holders for good."""
    done = transport.send(HttpRequest("POST", "/recover", read_json, repeatable=False))
    lost = done["without_survivor"]
    rebuilt = f"; {lost:,} had no holder left, and got only what other indexes knew" if lost else ""
    click.echo(f"Recovered {counted(done['recovered'], 'shard')}{rebuilt}.")


@click.command()
@click.argument("file", type=_FILE)
@AT
@connected(operator=True)
def dump(transport: Transport, file: Path, at: str | None) -> None:
    """Back up every statement, with its graph and owner. FILE may be - for standard output."""
    if file == Path("-"):
        if sys.stdout.isatty():
            raise click.UsageError("a dump is not text: name a file, or redirect the output")
        with transport.stream(calls.dump(at=at)) as reply:
            sys.stdout.buffer.writelines(reply)
        return
    size = Store(transport).dump(file, at=at)
    if file.is_file():
        click.echo(printable(f"Wrote {format_size(size)} to {file}"))
        show_version(size.version)


@click.command()
@click.argument("file", type=_FILE)
@click.option("--skip-shapes", is_flag=True, help="Do not install the dump's shapes.")
@connected(creates=True, operator=True)
def restore(transport: Transport, file: Path, skip_shapes: bool) -> None:
    """Add a dump to the network. FILE may be - for standard input.

    The dump's SHACL shapes are installed if the network has none.
    """
    source = sys.stdin.buffer if file == Path("-") else file
    claims = transport.send(calls.restore(source, skip_shapes=skip_shapes))
    click.echo(f"Restored {counted(claims, 'claim')}")
    show_version(claims.version)


@click.command()
@_OUTPUT
@connected(operator=True)
def compact(transport: Transport, output: str) -> None:
    """Merge every node's store now, and take what is older than the history off the disks."""
    done = transport.send(calls.compact())
    before, after = format_size(done["bytes_before"]), format_size(done["bytes_after"])
    click.echo(
        json.dumps(done)
        if output == "json"
        else f"Compacted {counted(done['nodes'], 'node')} from {before} to {after}. "
        f"The oldest version on disk is {done['oldest_version']}."
    )


@click.command()
@_OUTPUT
@connected(operator=True)
def verify(transport: Transport, output: str) -> None:
    """Check every checksum, and repair from other holders. It fails if any damage remains."""
    done = transport.send(calls.verify())
    checked = f"Checked {format_size(done['bytes_checked'])} on {counted(done['nodes'], 'node')}"
    found = f"{done['damaged']:,} damaged, {done['repaired']:,} repaired" if done["damaged"] else "no damage"
    click.echo(json.dumps(done) if output == "json" else f"{checked}: {found}.")
    if unrepaired := done["unrepaired"]:
        places = ", ".join(
            f"{counted(len(shards), 'shard')} at {node}" for node, shards in unrepaired.items()
        )
        raise Damaged(
            f"damage remains in {places}, and no holder that answers has a good copy: "
            "start the other holders, or restore a dump into a new network"
        )
