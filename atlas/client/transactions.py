"""Blocking transactions, as `Store.transaction` gives them."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing, suppress
from typing import Concatenate, ParamSpec, Self, TypeVar

from atlas.client import calls
from atlas.client.blocking import Transport
from atlas.client.request import HttpRequest
from atlas.client.transaction_state import BEGIN, TransactionState
from atlas.errors import AtlasError

P = ParamSpec("P")
T = TypeVar("T")


def _method(build: Callable[P, HttpRequest[T]]) -> Callable[Concatenate[BlockingTransaction, P], T]:
    def method(transaction: BlockingTransaction, /, *arguments: P.args, **options: P.kwargs) -> T:
        state = transaction._state
        with closing(build(*arguments, **options)) as request, state.sending(request):
            return transaction._transport.send(state.inside(request), [state.holder])

    return calls.named_after(build, method)


class BlockingTransaction:
    """Requests that see one version and their own changes, which nobody else sees until the commit.

    Example:
        with store.transaction() as tx:
            if not tx.query("ASK { <urn:seat:7> <urn:takenBy> ?who }"):
                tx.update("INSERT DATA { <urn:seat:7> <urn:takenBy> <urn:me> }")
    """

    def __init__(self, transport: Transport) -> None:
        self._transport = transport
        self._state = TransactionState(transport.nodes, *transport.place(BEGIN))

    query = _method(calls.query)
    explain = _method(calls.explain)
    update = _method(calls.update)
    publish = _method(calls.publish)

    @property
    def version(self) -> int | None:
        """The version that it reads, and after its commit the one that it made."""
        return self._state.version

    def commit(self) -> None:
        """Commit the changes. Raises `Conflict` if another commit has changed what the transaction read."""
        try:
            if self._state.needs_commit():
                with self._state.committing() as (request, via):
                    self._state.version = self._transport.send(request, via).version
        finally:
            self.rollback()

    def rollback(self) -> None:
        """Discard its changes. This does nothing after a commit."""
        if request := self._state.rollback():
            with suppress(AtlasError):
                self._transport.send(request, [self._state.holder])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind or self._state.is_finished:
            self.rollback()
        else:
            self.commit()
