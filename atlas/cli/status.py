"""`atlas status`."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from typing import Any

import click

from atlas.cli.connection import connected
from atlas.cli.terminal import counted, table
from atlas.client import calls
from atlas.client.blocking import Transport

_TROUBLES = {
    "unavailable": ("shard", "unavailable until more holders return"),
    "short": ("shard", "short of a live holder"),
    "moving": ("shard", "moving"),
    "catching_up": ("shard", "catching up"),
    "unfinished_writes": ("write", "being finished"),
}


@click.command()
@click.option("--output", "-o", type=click.Choice(["table", "json"]), default="table")
@connected()
def status(transport: Transport, output: str) -> None:
    """Show the members, their balance and any repair."""
    state = transport.send(calls.status())
    click.echo(json.dumps(state, indent=2) if output == "json" else "\n".join(_lines(state)))


def _lines(state: Mapping[str, Any]) -> Iterator[str]:
    members, repair = state["members"], state["repair"]
    counts = ("shards", "entries", "tombstones")
    rows = [
        [
            member["id"][:12] + " *" * (member["id"] == state["id"]),
            member["address"],
            "leaving" if member["leaving"] else "alive" if member["alive"] else "DOWN",
            *("" if member[name] is None else f"{member[name]:,}" for name in counts),
        ]
        for member in members
    ]
    yield from table(["id (* asked)", "address", "state", *counts], rows)
    yield ""
    entries = [member["entries"] for member in members if member["alive"]]
    yield f"Members: {len(entries)} of {len(members)} alive."
    if len(entries) > 1 and sum(entries):
        yield f"Balance: the busiest holds {max(entries) * len(entries) / sum(entries):.2f} times the mean."
    troubles = [
        f"{counted(repair[key], noun)} {how}" for key, (noun, how) in _TROUBLES.items() if repair[key]
    ]
    if state["settled"]:
        yield "Repair: none needed; the network is settled."
    else:
        copied = f"{repair['entries_copied']:,} entries copied so far"
        yield f"Repair: {', '.join(troubles) or 'under way'}; {copied}."
