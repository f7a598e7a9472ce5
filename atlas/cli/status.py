"""`atlas status`, which shows a network's members and health."""

from __future__ import annotations

import json
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import click

from atlas.cli.connection import connected
from atlas.cli.terminal import table
from atlas.client import calls
from atlas.client.blocking import Transport
from atlas.client.display import counted, printable
from atlas.errors import Unavailable
from atlas.limits import format_size

_POLL_SECONDS = 0.5

_TROUBLES = {
    "unavailable": ("shard", "unavailable until more holders return"),
    "damaged": ("shard", "damaged on some node (`atlas verify` repairs)"),
    "short": ("shard", "short of a live holder"),
    "moving": ("shard", "moving"),
    "catching_up": ("shard", "catching up"),
    "unfinished_writes": ("write", "abandoned, and being discarded"),
}
_LOG_STATES = {
    "unavailable": "UNAVAILABLE until more holders return",
    "closed": "CLOSED until `atlas recover` has finished",
    "short": "short of a live holder",
    "catching_up": "catching up",
}


@click.command()
@click.option("--output", "-o", type=click.Choice(["table", "json"]), default="table")
@click.option(
    "--wait",
    type=click.FloatRange(0),
    metavar="SECONDS",
    help="Wait this long for the node to be ready and the network settled, and fail if they are not.",
)
@connected(operator=True)
def status(transport: Transport, output: str, wait: float | None) -> None:
    """Show the members, their balance and any repair."""
    deadline = time.monotonic() + (wait or 0)
    while time.monotonic() < deadline:
        with suppress(Unavailable):
            if _is_settled(state := transport.send(calls.status())):
                break
        time.sleep(_POLL_SECONDS)
    else:
        state = transport.send(calls.status())
    click.echo(json.dumps(state, indent=2) if output == "json" else "\n".join(_lines(state)))
    if wait is not None and not _is_settled(state):
        raise Unavailable(f"the node was not ready, or the network not settled, after {wait:g} seconds")


def _is_settled(state: Mapping[str, Any]) -> bool:
    return bool(state["ready"] and state["settled"])


def _state_of(member: Mapping[str, Any]) -> str:
    state = "leaving" if member["leaving"] else "alive" if member["alive"] else "DOWN"
    return f"{state}, {member['damaged']:,} DAMAGED" if member["damaged"] else state


def _lines(state: Mapping[str, Any]) -> Iterator[str]:
    members, repair = state["members"], state["repair"]
    counts = ("shards", "entries", "tombstones")
    rows = [
        [
            member["id"][:12] + " *" * (member["id"] == state["id"]),
            member["address"],
            _state_of(member),
            *("" if member[name] is None else f"{member[name]:,}" for name in counts),
            "" if member["disk_bytes"] is None else format_size(member["disk_bytes"]),
        ]
        for member in members
    ]
    yield from table(["id (* asked)", "address", "state", *counts, "disk"], rows)
    yield ""
    entries = [member["entries"] for member in members if member["alive"]]
    yield f"Members: {len(entries)} of {len(members)} alive."
    spare = state["can_lose"]
    yield (
        f"Can lose: any {counted(spare, 'node')}."
        if spare
        else "Can lose: no node, without stopping some requests."
    )
    if state["statements"] is not None:
        yield f"Data: {counted(state['statements'], 'statement')}."
    if len(entries) > 1 and sum(entries):
        yield f"Balance: the busiest holds {max(entries) * len(entries) / sum(entries):.2f} times the mean."
    log = state["log"]
    health = _LOG_STATES.get(log["state"]) or printable(log["state"])
    yield (
        f"Log: {health}, on {counted(len(log['holders']), 'node')}; "
        f"version {log['version']}, with history from {log['oldest_version']}."
    )
    if refusal := state.get("refusal"):
        yield f"Not ready: {printable(refusal)}."
    troubles = [
        f"{counted(repair[key], noun)} {how}" for key, (noun, how) in _TROUBLES.items() if repair[key]
    ]
    if state["settled"]:
        yield "Repair: none needed; the network is settled."
    else:
        copied = f"{repair['entries_copied']:,} entries copied so far"
        yield f"Repair: {', '.join(troubles) or 'under way'}; {copied}."
