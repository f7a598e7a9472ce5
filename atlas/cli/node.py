"""`atlas node`, which runs a node, and `atlas keygen`, which makes a network key."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any

import click

from atlas.cli.flags import FILE, FOLDER, F, flag, together
from atlas.host import starting_node
from atlas.limits import GB, KB, MB, Limits, format_size
from atlas.server.settings import LOG_LEVELS, NodeSettings
from atlas.shards.settings import DEFAULT_HISTORY_SECONDS, NetworkSettings

_UNITS = {"": 1, "K": KB, "M": MB, "G": GB, "T": GB * KB}


def _size(text: str) -> int:
    found = re.fullmatch(r"(\d+(?:\.\d+)?) *([KMGT]?)(?:i?B)?", text.strip(), re.IGNORECASE)
    if not found:
        raise ValueError(f"{text!r} is not a size such as 4096, 64MB or 2GB")
    return int(float(found[1]) * _UNITS[found[2].upper()])


def _domain(text: str) -> tuple[float, float]:
    try:
        low, high = map(float, text.split(":"))
    except ValueError:
        raise ValueError(f"{text!r} is not two numbers such as 0:1000") from None
    return low, high


def _limit(name: str, help: str, kind: Callable[[str], float] = _size) -> Callable[[F], F]:
    default = getattr(Limits(), name.removeprefix("--").replace("-", "_"))
    if kind is _size:
        return flag(name, f"{help} [default: {format_size(default)}]", type=_size, metavar="SIZE")
    return flag(name, f"{help} [default: {default:g}]", type=kind)


def _founded(name: str, help: str, **how: Any) -> Callable[[F], F]:
    default = getattr(NetworkSettings(), name.removeprefix("--").replace("-", "_"))
    return flag(
        name, f"{help} Fixed by the founder." + (f" [default: {default:g}]" if default else ""), **how
    )


@click.command(epilog="Each flag has a variable: --key-file is ATLAS_KEY_FILE.")
@together(
    flag("--data", "The folder that holds this node's data.", type=FOLDER, required=True),
    flag("--bind", "TCP and UDP address to listen on. [default: 127.0.0.1:7400]", metavar="HOST:PORT"),
    flag("--join", "A node of the network to join. Repeatable.", metavar="HOST:PORT", multiple=True),
    flag("--advertise", "The address at which other nodes reach this one.", metavar="HOST[:PORT]"),
    _founded("--replicas", "Copies of each shard.", type=int),
    _founded("--keys", "Keys that each statement is stored under.", type=int, metavar="3|7"),
    _founded("--shard-bits", "Leading key bits that make a shard.", type=int),
    _founded("--numeric-domain", "Spread numbers evenly over this range.", type=_domain, metavar="LOW:HIGH"),
    _founded("--repair-after", "Seconds until a silent node is replaced.", type=float),
    flag("--key-file", "The network key, from `atlas keygen`.", type=FILE),
    flag("--tls-cert", "This node's certificate.", type=FILE),
    flag("--tls-key", "The certificate's private key.", type=FILE),
    flag("--tls-ca", "The authority that signed the nodes' certificates.", type=FILE),
    flag("--publishers", "The secrets that may write, one a line.", type=FILE),
    flag("--readers", "The secrets that may read, one a line.", type=FILE),
    flag("--open", "Let anyone who can reach the port write.", is_flag=True),
    flag("--cors", "An origin whose pages may call this node. Repeatable.", metavar="ORIGIN", multiple=True),
    flag("--allow-fetch", "Where the node may fetch from. Repeatable.", metavar="URL-PREFIX", multiple=True),
    flag(
        "--keep-history",
        f"How long old versions stay readable. [default: {DEFAULT_HISTORY_SECONDS:g}]",
        type=float,
        metavar="SECONDS",
    ),
    flag("--log-level", "[default: info]", type=click.Choice(LOG_LEVELS, case_sensitive=False)),
    _limit("--max-query-size", "Longest query text."),
    _limit("--max-update-size", "Longest update text."),
    _limit("--max-nesting", "Deepest nesting.", int),
    _limit("--max-term-size", "Longest term."),
    _limit("--max-upload-size", "Largest document, unpacked."),
    _limit("--max-compression-ratio", "Most that a large document may grow in unpacking.", int),
    _limit("--max-query-seconds", "Longest time for a query.", float),
    _limit("--max-query-memory", "Most memory for any one table of a query."),
    flag(
        "--max-memory",
        "Most memory for all requests together. [default: half of the machine's or container's]",
        type=_size,
        metavar="SIZE",
    ),
    _limit("--max-subscriptions", "Most subscriptions on this node.", int),
    _limit("--max-transactions", "Most transactions that clients hold open on this node.", int),
    _limit("--max-transaction-size", "Most statements that one such transaction changes.", int),
    _limit("--max-transaction-seconds", "Longest time that one such transaction stays open.", float),
)
def node(**flags: Any) -> None:
    """Run a node.

    With no --join and an empty folder it founds a network. A used folder rejoins by itself.
    """
    given = {name: value for name, value in flags.items() if value is not None}
    limits = Limits(**{limit.name: given.pop(limit.name) for limit in fields(Limits) if limit.name in given})
    with starting_node():
        from atlas.server.process import run

        run(NodeSettings(limits=limits, **given))


@click.command()
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
def keygen(file: Path) -> None:
    """Write a new network key to FILE."""
    from atlas.overlay.keyfile import write_key

    write_key(file)
    click.echo(f"Wrote a network key to {file}. Give it to every node with --key-file, and to no one else.")
