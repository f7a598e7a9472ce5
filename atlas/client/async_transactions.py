"""Transactions for asyncio, as `atlas.aio.Store.transaction` gives them."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable, Coroutine, Generator
from contextlib import closing, suppress
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

from atlas.client import calls
from atlas.client.asynchronous import AsyncTransport
from atlas.client.request import HttpRequest
from atlas.client.transaction_state import BEGIN, TransactionState
from atlas.errors import AtlasError, BadInput

P = ParamSpec("P")
T = TypeVar("T")


def _method(
    build: Callable[P, HttpRequest[T]], *, reads_files: bool = False
) -> Callable[Concatenate[AsyncTransaction, P], Coroutine[Any, Any, T]]:
    async def method(transaction: AsyncTransaction, /, *arguments: P.args, **options: P.kwargs) -> T:
        state = transaction._state
        if reads_files:
            request = await asyncio.to_thread(build, *arguments, **options)
        else:
            request = build(*arguments, **options)
        with closing(request), state.sending(request):
            return await (await transaction._transport()).send(state.inside(request), [state.holder])

    return calls.named_after(build, method)


class AsyncTransaction:
    """A transaction whose methods are awaited. Enter it, or await it, to begin it.

    Example:
        async with store.transaction() as tx:
            if not await tx.query("ASK { <urn:seat:7> <urn:takenBy> ?who }"):
                await tx.update("INSERT DATA { <urn:seat:7> <urn:takenBy> <urn:me> }")
    """

    def __init__(self, transport: Callable[[], Awaitable[AsyncTransport]]) -> None:
        self._transport = transport
        self._begun: TransactionState | None = None

    query = _method(calls.query)
    explain = _method(calls.explain)
    update = _method(calls.update)
    publish = _method(calls.publish, reads_files=True)

    @property
    def version(self) -> int | None:
        """The version that it reads, and after its commit the one that it made."""
        return self._begun.version if self._begun else None

    async def commit(self) -> None:
        """Commit the changes. Raises `Conflict` if another commit has changed what the transaction read."""
        try:
            if self._state.needs_commit():
                with self._state.committing() as (request, via):
                    self._state.version = (await (await self._transport()).send(request, via)).version
        finally:
            await self.rollback()

    async def rollback(self) -> None:
        """Discard its changes. This does nothing after a commit."""
        if request := self._state.rollback():
            with suppress(AtlasError):
                await (await self._transport()).send(request, [self._state.holder])

    @property
    def _state(self) -> TransactionState:
        if self._begun is None:
            raise BadInput("the transaction has not begun: write `async with store.transaction() as tx:`")
        return self._begun

    def __await__(self) -> Generator[Any, None, Self]:
        return self.__aenter__().__await__()

    async def __aenter__(self) -> Self:
        if self._begun is None:
            transport = await self._transport()
            self._begun = TransactionState(transport.nodes, *await transport.place(BEGIN))
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        await (self.rollback() if kind or self._state.is_finished else self.commit())
