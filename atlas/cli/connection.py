"""How a client command reaches a network, or a folder."""

from __future__ import annotations

import codecs
import os
from collections.abc import Callable
from contextlib import closing
from functools import wraps
from pathlib import Path
from typing import Any

import click

from atlas.cli.flags import FILE, FOLDER, flag, together
from atlas.client.blocking import Transport
from atlas.client.failover import DEFAULT_URL, Nodes, endpoints
from atlas.errors import BadInput
from atlas.overlay.keyfile import read_key

Command = Callable[..., None]

_OPTIONS = (
    click.option(
        "--url",
        "urls",
        metavar="URL",
        multiple=True,
        help=f"A node. Repeat it for failover. [default: ATLAS_URL, or {DEFAULT_URL}]",
    ),
    # It has no variable: where ATLAS_DATA is set, a running node holds that folder.
    click.option("--data", type=FOLDER, help="Work on this folder directly, with no server."),
    click.option("--keep-history", type=float, metavar="SECONDS", help="With --data, as for `atlas node`."),
    click.option("--secret", help="Your secret. ATLAS_SECRET keeps it out of the process list."),
    flag("--secret-file", "A file that holds your secret.", type=FILE),
    flag("--tls-ca", "The authority that signed the node's certificate.", type=FILE),
)
_KEY_FILE = flag("--key-file", "The network key, if the node has one.", type=FILE)


def connected(*, creates: bool = False, operator: bool = False) -> Callable[[Command], Command]:
    """Adds the connection's options to a command, and passes it a Transport as its first argument."""

    def decorate(command: Command) -> Command:
        @wraps(command)
        def run(urls: tuple[str, ...], data: Path | None, tls_ca: Path | None, **flags: Any) -> None:
            secret = _secret(flags.pop("secret"), flags.pop("secret_file"))
            if operator and (key_file := flags.pop("key_file")):
                secret = read_key(key_file)
            if (keep_history := flags.pop("keep_history")) is not None and not data:
                raise click.UsageError("--keep-history needs --data: a running node has its own")
            if data and urls:
                raise click.UsageError("give --url or --data, not both")
            if data and not creates and not (data.is_dir() and any(data.iterdir())):
                raise BadInput(f"there is no database in {data}: `atlas publish --data` makes one")
            nodes = _embedded(data, secret, keep_history) if data else Nodes(endpoints(urls), secret, tls_ca)
            with closing(Transport(nodes)) as transport:
                command(transport, **flags)

        return together(*_OPTIONS, *[_KEY_FILE] * operator)(run)

    return decorate


def _embedded(folder: Path, secret: str | None, keep_history: float | None) -> Nodes:
    from atlas.embedded import EmbeddedNode

    node = EmbeddedNode(folder, keep_history)
    click.get_current_context().call_on_close(node.stop)
    return Nodes([node.endpoint], secret)


def _secret(given: str | None, file: Path | None) -> str | None:
    if given or file is None:
        return given or os.environ.get("ATLAS_SECRET")
    secret = decoded(file.read_bytes(), str(file)).strip()
    if not secret or "\n" in secret:
        raise BadInput(f"{file} must hold one line, the secret")
    return secret


def decoded(content: bytes, name: str) -> str:
    """Text as an editor may have saved it."""
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return content.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise BadInput(
            f"{name} is in a legacy code page, or is not text: save it as UTF-8", line=line
        ) from None
