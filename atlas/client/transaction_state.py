"""The requests of one transaction, and what their failures mean for it. There is no I/O here."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from typing import Any, TypeVar

from atlas.client.failover import IN_DOUBT, REFUSALS, Endpoint, Nodes, ReplyLost
from atlas.client.request import HttpRequest, Report, new_key, read_json
from atlas.errors import (
    AtlasError,
    NoSuchTransaction,
    TransactionEnded,
    TransactionLost,
    Unavailable,
    Unreachable,
    VersionGone,
    WriteInDoubt,
)

T = TypeVar("T")

BEGIN = HttpRequest("POST", "/repositories/atlas/transactions", read_json)

_ACTIONS = {"/query": "QUERY", "/update": "UPDATE", "/publish": "ADD"}


class TransactionState:
    """Builds a transaction's requests.

    They go to the node that holds it, and only the commit may go to others.
    """

    def __init__(self, nodes: Nodes, holder: Endpoint, begun: Report) -> None:
        self.holder = holder
        self.version = begun.version
        self.is_finished = False  # the program has committed it or rolled it back
        self.has_written = False
        self._nodes = nodes
        self._path = f"{BEGIN.path}/{begun['id']}"
        self._ending: AtlasError | None = None
        self._holder_is_silent = False
        self._commit_was_sent = False

    def inside(self, request: HttpRequest[T]) -> HttpRequest[T]:
        options = {**request.options, "action": _ACTIONS[request.path]}
        if request.path != "/publish":
            # Where it is absent, the node follows RDF4J and not /query or /update.
            options["union-default-graph"] = options.get("union-default-graph") or "false"
        return replace(request, method="PUT", path=self._path, options=options)

    @contextmanager
    def sending(self, request: HttpRequest[Any]) -> Iterator[None]:
        self._check_open()
        self.has_written = self.has_written or request.is_write
        try:
            yield
        except REFUSALS:
            raise
        except (Unavailable, NoSuchTransaction) as error:
            raise self._lose(error) from error
        except AtlasError:
            raise
        except BaseException:
            if request.is_write:  # nobody knows whether it is part of the transaction
                self._ending = TransactionEnded("a write was interrupted, so the transaction changed nothing")
            raise

    @contextmanager
    def committing(self) -> Iterator[tuple[HttpRequest[Report], list[Endpoint]]]:
        """The request, and the nodes to try. Sending it again gives the same outcome."""
        self._check_open(committing=True)
        others = [each for each in self._nodes.endpoints if each != self.holder]
        request = HttpRequest("PUT", self._path, read_json, {"action": "COMMIT"}, new_key())
        was_in_doubt, self._commit_was_sent, self.is_finished = self._commit_was_sent, True, True
        try:
            yield request, [self.holder, *others]
        except (TransactionLost, NoSuchTransaction) as error:
            raise self._lose(error) from error
        except VersionGone as error:  # a node that never held it can no longer tell
            raise WriteInDoubt(error.detail) from error
        except Unavailable as error:
            if not was_in_doubt and not isinstance(error, WriteInDoubt | ReplyLost):
                self.is_finished = False  # so that it is rolled back, if its node is alive
                if isinstance(error, REFUSALS):
                    raise
                raise self._lose(error) from error
            raise WriteInDoubt(
                "the transaction may or may not have committed, as a whole; "
                f"call its commit() again to learn which: {error.detail.removesuffix(IN_DOUBT)}"
            ) from error

    def rollback(self) -> HttpRequest[None] | None:
        """The request, if one is needed. A node that misses it ends the transaction once it is idle."""
        was_finished, self.is_finished = self.is_finished, True
        if was_finished or self._holder_is_silent:
            return None
        return HttpRequest("DELETE", self._path, lambda _type, _body: None)

    def needs_commit(self) -> bool:
        """Whether it has written.

        One that has only read is rolled back instead, which cannot fail with its node.
        """
        if self.has_written:
            return True
        self._check_open()
        return False

    def _check_open(self, *, committing: bool = False) -> None:
        if self._ending:
            raise copy(self._ending)
        if self.is_finished and not (committing and self._commit_was_sent):
            raise TransactionEnded("the transaction has been committed or rolled back")

    def _lose(self, error: AtlasError) -> AtlasError:
        self._holder_is_silent = isinstance(error, Unreachable)
        cause = error.detail.removesuffix(IN_DOUBT)
        self._ending = TransactionLost(
            f"the transaction was lost, changed nothing and may be run again: {cause}"
            if isinstance(error, Unavailable) and not isinstance(error, TransactionLost)
            else cause
        )
        return copy(self._ending)
