"""The two ends of a link. The node that dialled makes calls, and the other answers them."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Mapping
from contextlib import suppress
from itertools import count

from atlas.errors import AtlasError, Unreachable, from_problem
from atlas.limits import KB
from atlas.overlay.codec import Malformed, decode, encode
from atlas.overlay.link import FrameKind, Link
from atlas.overlay.peers import Body, Contact, Handler, Traffic
from atlas.overlay.tasks import SILENT_TICKS, TICK_SECONDS, Tasks

log = logging.getLogger(__name__)

_IDLE_SECONDS = 120
# Longer than a caller keeps an idle link, so this only ends those whose caller has vanished.
_ABANDONED_SECONDS = 300
_SLOW_TO_ARRIVE_BYTES = 16 * KB


def unreachable(peer: Contact, why: str) -> Unreachable:
    return Unreachable(f"node {peer.id.hex()[:12]} at {peer.address} {why}")


class RpcClient:
    """The dialling end of a link. It numbers its calls, and matches the replies with them."""

    def __init__(self, link: Link, peer: Contact, total: Traffic) -> None:
        self.peer = peer
        self.open = True
        self.went_silent = False
        self._link = link
        self._total = total
        self._numbers = count(1)
        self._called = asyncio.Event()
        self._waiting: dict[int, asyncio.Future[tuple[int, bytearray] | None]] = {}
        self._tasks = Tasks()

    async def call(self, method: str, body: Body, traffic: Traffic | None = None) -> Body:
        if not self.open:
            raise self._broken()
        number, pieces = next(self._numbers), encode((method, body))
        reply = self._waiting[number] = asyncio.get_running_loop().create_future()
        self._called.set()
        try:
            self._count(await self._link.send(FrameKind.CALL, number, pieces), traffic)
            outcome = await reply
        except asyncio.CancelledError:
            if self.open:
                self._tasks.spawn(self._link.send(FrameKind.CANCEL, number))
            raise
        finally:
            del self._waiting[number]
        if outcome is None:
            raise self._broken()
        kind, content = outcome
        self._count(len(content), traffic)
        try:
            answer = decode(content)
        except Malformed as error:
            raise unreachable(self.peer, "sent a reply that cannot be read") from error
        if kind == FrameKind.ERROR:
            raise from_problem(answer if isinstance(answer, dict) else {})
        return answer

    async def run(self) -> None:
        """Deliver replies until the link breaks, goes silent or has long been idle."""
        self._tasks.spawn(self._watch())
        try:
            async for kind, number, content in self._link.messages():
                reply = self._waiting.get(number)
                if kind in (FrameKind.REPLY, FrameKind.ERROR) and reply and not reply.done():
                    reply.set_result((kind, content))
        finally:
            self.abort()
            await self._tasks.close()
            await self._link.close()

    def abort(self) -> None:
        self.open = False
        self._link.abort()
        for reply in self._waiting.values():
            if not reply.done():
                reply.set_result(None)

    async def _watch(self) -> None:
        while not self.went_silent:
            if not self._waiting:
                self._called.clear()
                with suppress(TimeoutError):
                    async with asyncio.timeout(_IDLE_SECONDS):
                        await self._called.wait()
                if not self._called.is_set():
                    break
            self.went_silent = await self._stays_silent()
        self.abort()

    async def _stays_silent(self) -> bool:
        # It goes on after the call is given up, or short timeouts would hide a frozen peer for ever.
        for _ in range(SILENT_TICKS):
            await asyncio.sleep(TICK_SECONDS)
            if self._link.heard:
                self._link.heard = False
                return False
            self._tasks.spawn(self._link.send(FrameKind.PING, 0))
        return True

    def _broken(self) -> Unreachable:
        return unreachable(self.peer, "has stopped answering" if self.went_silent else "broke the connection")

    def _count(self, size: int, traffic: Traffic | None) -> None:
        for counter in (self._total, traffic) if traffic else (self._total,):
            counter.messages += 1
            counter.bytes += size


class RpcServer:
    """The answering end of a link. Each call runs its handler in a task of its own."""

    def __init__(self, link: Link, caller: Contact, me: Contact, handlers: Mapping[str, Handler]) -> None:
        self._link = link
        self._caller = caller
        self._me = me
        self._handlers = handlers
        self._answering: dict[int, asyncio.Task[None]] = {}
        self._tasks = Tasks()

    async def run(self) -> None:
        """Answer calls until the link ends, and then cancel those that are still running."""
        self._tasks.spawn(self._watch())
        try:
            async for kind, number, content in self._link.messages():
                if kind == FrameKind.CALL:
                    self._answering[number] = self._tasks.spawn(self._answer(number, content))
                elif kind == FrameKind.CANCEL and (task := self._answering.pop(number, None)):
                    task.cancel()
                # On a slow line a ping waits behind the upload, so the upload itself is acknowledged.
                if kind in (FrameKind.PING, FrameKind.PART) or len(content) > _SLOW_TO_ARRIVE_BYTES:
                    self._tasks.spawn(self._link.send(FrameKind.PONG, 0))
        finally:
            self._link.abort()
            self._answering.clear()
            await self._tasks.close()

    async def _answer(self, number: int, content: bytearray) -> None:
        try:
            kind, pieces = FrameKind.REPLY, encode(await self._handle(content))
        except asyncio.CancelledError:
            if number not in self._answering:
                raise
            # Not the caller's doing, so it is still waiting.
            kind, pieces = FrameKind.ERROR, encode(unreachable(self._me, "gave up on the call").to_problem())
        except AtlasError as error:
            kind, pieces = FrameKind.ERROR, encode(error.to_problem())
        except Exception as error:
            log.exception("a call from %s failed", self._caller.address)
            failure = AtlasError(
                f"the node at {self._me.address} failed ({type(error).__name__}): see its log"
            )
            kind, pieces = FrameKind.ERROR, encode(failure.to_problem())
        # From here a cancellation is ignored: half a reply would lie in the caller's memory.
        if self._answering.pop(number, None):
            await self._link.send(kind, number, pieces)

    async def _handle(self, content: bytearray) -> Body:
        try:
            method, body = decode(content)
            handler = self._handlers[method]
        except (Malformed, TypeError, ValueError):
            raise unreachable(self._me, "cannot read the call") from None
        except KeyError as error:
            raise unreachable(self._me, f"does not answer {error} now") from None
        return await handler(self._caller, body)

    async def _watch(self) -> None:
        while True:
            self._link.heard = False
            await asyncio.sleep(_ABANDONED_SECONDS)
            if not self._link.heard:
                return self._link.abort()
