"""The sockets that a node listens on. They are bound first, so that a taken port is found out at once."""

from __future__ import annotations

import errno
import shutil
import socket
import tempfile
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from atlas.errors import CannotStart
from atlas.limits import MB
from atlas.overlay.address import Address

_FREE_PORT_ATTEMPTS = 20


@dataclass(frozen=True, slots=True)
class Ports:
    stream: socket.socket
    datagrams: socket.socket | None = None
    path: Path | None = None  # of an embedded node's Unix socket

    @property
    def number(self) -> int:
        return 0 if self.path else int(self.stream.getsockname()[1])

    def close(self) -> None:
        self.stream.close()
        if self.datagrams:
            self.datagrams.close()
        if self.path:
            shutil.rmtree(self.path.parent, ignore_errors=True)


def bind_private() -> Ports:
    # Not in the data folder, whose path may be longer than a socket's can be. Only this user can enter.
    path = Path(tempfile.mkdtemp(prefix="atlas-")) / "http"
    ports = Ports(socket.socket(socket.AF_UNIX), path=path)
    try:
        ports.stream.bind(str(path))
    except OSError as error:
        ports.close()
        raise CannotStart(
            f"the socket {path} cannot be made ({error}): set TMPDIR to a short path"
        ) from error
    return ports


def bind(address: Address) -> Ports:
    """Bind a TCP and a UDP socket to the same port."""
    for _ in range(_FREE_PORT_ATTEMPTS):
        try:
            return _bind(address)
        except (socket.gaierror, UnicodeError):
            raise CannotStart(f"--bind {address} has a host name that cannot be resolved") from None
        except OSError as error:
            if error.errno == errno.EADDRNOTAVAIL:
                raise CannotStart(
                    f"--bind {address} is not an address of this machine: it may belong in --advertise"
                ) from None
            if error.errno != errno.EADDRINUSE:
                raise CannotStart(f"this node cannot listen on {address}: {error.strerror}") from error
            if address.port:
                break
    raise CannotStart(
        f"the port at {address} is already in use: stop what has it, or choose another with --bind"
    )


def _bind(address: Address) -> Ports:
    # A name such as localhost often has both kinds of address, and more clients try IPv4.
    family, *_, endpoint = min(
        socket.getaddrinfo(*address, type=socket.SOCK_STREAM), key=lambda found: found[0]
    )
    with ExitStack() as opened:
        stream = opened.enter_context(socket.socket(family))
        stream.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        stream.bind(endpoint)
        datagrams = opened.enter_context(socket.socket(family, socket.SOCK_DGRAM))
        datagrams.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2 * MB)
        datagrams.bind(stream.getsockname())
        opened.pop_all()
    return Ports(stream, datagrams)
