"""Host names to addresses, apart from the time that a peer is given to answer.

A name server can take longer than a peer may stay silent. So only the first look-up of a name is waited
for. Later ones are given a moment, and then the last answer serves while they go on. An answer that
has gone out of date is harmless, because a node proves who it is.
"""

from __future__ import annotations

import asyncio
import ipaddress
import socket
import threading
import time
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from aiohttp.abc import AbstractResolver, ResolveResult

from atlas.overlay.address import Address

Endpoint: TypeAlias = tuple[Any, ...]  # as a socket takes it

_FRESH_SECONDS = 1.0
_BRIEF_WAIT_SECONDS = 0.1


@dataclass(slots=True)
class _Name:
    """One host name, with its last known addresses."""

    address: Address
    family: socket.AddressFamily
    found: list[tuple[socket.AddressFamily, Endpoint]] | None = None  # empty if there is no such name
    fresh_until: float = 0.0
    looking: Future[None] = field(default_factory=Future)

    def refresh(self) -> Future[None]:
        """The look-up under way, or a new one. Each has a thread, so a slow one holds up no other work."""
        if not self.looking.running():
            done: Future[None] = Future()
            self.looking = done
            done.set_running_or_notify_cancel()
            threading.Thread(target=self._look_up, args=[done], name="atlas-dns", daemon=True).start()
        return self.looking

    def _look_up(self, done: Future[None]) -> None:
        flags = socket.AI_V4MAPPED if self.family == socket.AF_INET6 else 0
        try:
            answers = socket.getaddrinfo(*self.address, self.family, socket.SOCK_STREAM, 0, flags)
            self.found = [(family, endpoint) for family, *_, endpoint in answers]
        except (OSError, UnicodeError) as error:
            # A name server that is down does not say that the name is gone.
            if not self.found or getattr(error, "errno", None) != socket.EAI_AGAIN:
                self.found = []
        finally:
            self.fresh_until = time.monotonic() + _FRESH_SECONDS
            done.set_result(None)


_names: dict[tuple[Address, socket.AddressFamily], _Name] = {}


async def look_up(
    address: Address, family: socket.AddressFamily = socket.AF_UNSPEC
) -> list[tuple[socket.AddressFamily, Endpoint]]:
    """Each of the host's addresses with its family; none if the name cannot be resolved."""
    with suppress(ValueError):
        own = socket.AF_INET if ipaddress.ip_address(address.host).version == 4 else socket.AF_INET6
        if family in (own, socket.AF_UNSPEC):
            return [(own, tuple(address))]
    name = _names.setdefault((address, family), _Name(address, family))
    if time.monotonic() >= name.fresh_until:
        with suppress(TimeoutError):
            async with asyncio.timeout(None if name.found is None else _BRIEF_WAIT_SECONDS):
                await asyncio.wrap_future(name.refresh())
    return name.found or []


class NameResolver(AbstractResolver):
    """`look_up` for aiohttp."""

    async def resolve(
        self, host: str, port: int = 0, family: socket.AddressFamily = socket.AF_INET
    ) -> list[ResolveResult]:
        found = await look_up(Address(host, port), family)
        if not found:
            raise socket.gaierror(socket.EAI_NONAME, f"{host} cannot be resolved")
        return [
            ResolveResult(
                hostname=host, host=to[0], port=port, family=kind, proto=0, flags=socket.AI_NUMERICHOST
            )
            for kind, to in found
        ]

    async def close(self) -> None:
        """It holds nothing open."""
