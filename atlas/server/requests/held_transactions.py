"""The transactions that clients hold open on this node, over several requests.

One takes a request at a time. Nothing inside it can be taken back, so a request that fails after it has
written anything ends the whole transaction. Its name stands for it in the commit log, so that any node
can say whether it has committed.
"""

from __future__ import annotations

import asyncio
import hashlib
import re
import secrets
from collections import OrderedDict
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from copy import copy
from typing import Any, TypeAlias, TypeVar, cast

from atlas.errors import (
    AtlasError,
    Conflict,
    Forbidden,
    NoSuchTransaction,
    Overloaded,
    ShapeViolation,
    TransactionEnded,
    TransactionLost,
    VersionGone,
    WriteInDoubt,
)
from atlas.limits import Limits
from atlas.shards.transactions import Transaction, Transactions

T = TypeVar("T")
Check: TypeAlias = Callable[[Transaction], Awaitable[None]]

IDLE_SECONDS = 60.0

_REMEMBERED_ENDINGS = 4_096
_REMEMBERED_WRITES = 64
_NAME = re.compile(r"([0-9]{1,18})-[0-9a-f]{32}")  # it begins with a version that is no later than its own
_GIVEN_UP = b"given up"  # the outcome of the empty commit that takes a lost transaction's place


class HeldTransaction:
    def __init__(self, name: str, owner: int, transaction: Transaction, deadline: float) -> None:
        self.name = name
        self.owner = owner
        self.transaction = transaction
        self.deadline = deadline  # by the event loop's clock
        self.turn = asyncio.Lock()
        self.requests = 0  # running or waiting
        self.expiry: asyncio.TimerHandle | None = None
        self._results: OrderedDict[bytes, Any] = OrderedDict()

    async def once(self, request: bytes, work: Callable[[], Awaitable[T]]) -> T:
        """Do a write, unless it repeats a recent one. `request` is empty if it has no Idempotency-Key."""
        if request in self._results:
            return cast(T, self._results[request])
        result = await work()
        if request:
            _remember(self._results, request, result, _REMEMBERED_WRITES)
        return result


class HeldTransactions:
    """Finds a client's open transaction by its name, and ends those that are idle or too old."""

    def __init__(self, transactions: Transactions, limits: Limits) -> None:
        self._transactions = transactions
        self._limits = limits
        self._open: dict[str, HeldTransaction] = {}
        self._is_closed = False
        # Why the latest of those that certainly changed nothing ended, by name and owner.
        self._endings: OrderedDict[tuple[str, int], AtlasError] = OrderedDict()

    def __len__(self) -> int:
        return len(self._open)

    async def begin(self, owner: int, *, may_write: bool) -> HeldTransaction:
        """Open a transaction. Readers get only half of the places, so that they cannot shut writers out."""
        most = self._limits.max_transactions
        if len(self._open) >= (most if may_write else (most + 1) // 2):
            raise Overloaded(
                f"this node has all the open transactions that it takes: --max-transactions is {most:,}"
            )
        name = f"{self._transactions.log.committed}-{secrets.token_hex(16)}"
        transaction = self._transactions.begin(_request(name, owner))
        transaction.max_size = self._limits.max_transaction_size
        deadline = asyncio.get_running_loop().time() + self._limits.max_transaction_seconds
        held = self._open[name] = HeldTransaction(name, owner, transaction, deadline)
        try:
            await transaction.view()
        except BaseException:
            self._end(held, None)
            raise
        self._restart_expiry(held)
        return held

    @asynccontextmanager
    async def using(self, name: str, owner: int) -> AsyncIterator[HeldTransaction]:
        """Give one request the use of a transaction, for as long as the block lasts."""
        async with self._turn(name, owner) as held:
            transaction, size, cause = held.transaction, held.transaction.size, "it was cut off"
            try:
                async with self._until_deadline(held):
                    yield held
            except (TransactionLost, VersionGone) as error:
                raise self._lose(held, error) from error
            except BaseException as error:
                cause = error.detail if isinstance(error, AtlasError) else cause
                if transaction.size != size:
                    self._end(held, _ended(f"a request in it failed after it had begun to write ({cause})"))
                raise
            finally:
                if transaction.is_broken:
                    self._end(held, _ended(f"a request in it failed while storing its changes ({cause})"))

    def keep_alive(self, name: str, owner: int) -> HeldTransaction:
        held = self._find(name, owner)
        self._restart_expiry(held)
        return held

    async def commit(self, name: str, owner: int, check: Check, *, may_write: bool) -> int:
        """Commit, and return the version made, or with no changes the one read.

        `check` raises to refuse the changes. The call may be repeated, through any node.
        """
        if name in self._open:
            try:
                async with self._turn(name, owner) as held:
                    return await self._commit(held, check)
            except TransactionEnded:
                pass  # while this request waited, perhaps by the commit that it repeats
        if (name, owner) in self._endings or not may_write:
            raise self._not_open(name, owner)
        return await self._resolve(name, owner)

    async def roll_back(self, name: str, owner: int) -> None:
        """Discard a transaction.

        One that has already ended is no error, since clients do this after a failure.
        """
        try:
            async with self._turn(name, owner) as held:
                self._end(held, _ended("it was rolled back"))
        except AtlasError:
            if (name, owner) not in self._endings:
                raise

    def close(self) -> None:
        """End all the transactions. A request that is running, such as a commit, may finish first."""
        for held in [held for held in self._open.values() if not held.requests]:
            self._end(held, None)
        self._is_closed = True

    async def _commit(self, held: HeldTransaction, check: Check) -> int:
        transaction = held.transaction
        try:
            if not transaction.size:
                return (await transaction.view()).version
            await check(transaction)
            committed = await transaction.commit()
            if committed.outcome == _GIVEN_UP:
                self._end(held, given_up := _given_up())
                raise given_up
            return committed.version
        except TransactionLost as error:
            raise self._lose(held, error) from error
        except WriteInDoubt:
            raise
        except AtlasError as error:
            refused = _ended(f"its commit was refused ({error.detail})")
            self._end(held, error if isinstance(error, Conflict | ShapeViolation) else refused)
            raise
        finally:
            self._end(held, None)

    async def _resolve(self, name: str, owner: int) -> int:
        """Learn whether a transaction that is not open here has committed, and see that it never will if not.

        Its node may only be slow. An empty commit in its name settles that, since the log takes just one.
        """
        request, parts = _request(name, owner), _NAME.fullmatch(name)
        if parts is None:
            raise self._not_open(name, owner)
        committed = await self._transactions.earlier(request)
        if committed is None:
            with self._transactions.begin(request) as empty:
                # The log refuses this if it may have forgotten a commit that came after that version.
                empty.version = min(int(parts[1]), self._transactions.log.committed)
                try:
                    committed = await empty.commit(_GIVEN_UP)
                except TransactionLost:
                    raise VersionGone(
                        "the transaction is not open, and began before the history that is kept "
                        "(--keep-history), so only the data can tell whether it committed"
                    ) from None
        if committed.outcome == _GIVEN_UP:
            raise _given_up()
        return committed.version

    @asynccontextmanager
    async def _turn(self, name: str, owner: int) -> AsyncIterator[HeldTransaction]:
        held = self._find(name, owner)
        held.requests += 1
        try:
            async with held.turn:
                if _is_overdue(held):
                    self._end(held, self._too_old())
                yield self._find(name, owner)
        finally:
            held.requests -= 1
            if self._is_closed and not held.requests:
                self._end(held, None)
            self._restart_expiry(held)

    @asynccontextmanager
    async def _until_deadline(self, held: HeldTransaction) -> AsyncIterator[None]:
        """End a request when its transaction gets too old, since an upload has no deadline of its own."""
        timeout = asyncio.timeout_at(held.deadline)
        try:
            async with timeout:
                yield
        except TimeoutError:
            if not timeout.expired():
                raise
            self._end(held, self._too_old())
            raise self._too_old() from None

    def _too_old(self) -> TransactionEnded:
        seconds = self._limits.max_transaction_seconds
        return _ended(f"it was open for {seconds:g} seconds, which is --max-transaction-seconds")

    def _find(self, name: str, owner: int) -> HeldTransaction:
        if (held := self._open.get(name)) is None:
            raise self._not_open(name, owner)
        if held.owner != owner:
            raise Forbidden("a transaction can be used only with the secret that began it")
        return held

    def _not_open(self, name: str, owner: int) -> AtlasError:
        if ending := self._endings.get((name, owner)):
            return copy(ending)
        return NoSuchTransaction(
            "no such transaction is open on this node: it has ended, another node holds it, or this one has "
            "restarted. Unless it was committed, it changed nothing and may be run again"
        )

    def _restart_expiry(self, held: HeldTransaction) -> None:
        if held.expiry:
            held.expiry.cancel()
        if held.name in self._open:
            loop = asyncio.get_running_loop()
            if (idle_at := loop.time() + IDLE_SECONDS) < held.deadline:
                when, ending = idle_at, _ended(f"it was idle for {IDLE_SECONDS:g} seconds")
            else:
                when, ending = held.deadline, self._too_old()
            held.expiry = loop.call_at(when, self._expire, held, ending)

    def _expire(self, held: HeldTransaction, ending: AtlasError) -> None:
        if not held.requests:
            self._end(held, ending)

    def _lose(self, held: HeldTransaction, cause: AtlasError) -> TransactionLost:
        detail = f"the transaction was lost, changed nothing and may be run again: {cause.detail}"
        self._end(held, NoSuchTransaction(detail))
        return TransactionLost(detail)

    def _end(self, held: HeldTransaction, ending: AtlasError | None) -> None:
        """Close a transaction.

        Later requests get the error `ending`, which is None if it may have committed.
        """
        if self._open.pop(held.name, None):
            held.transaction.close()
            self._restart_expiry(held)
            if ending:
                _remember(self._endings, (held.name, held.owner), copy(ending), _REMEMBERED_ENDINGS)


def _is_overdue(held: HeldTransaction) -> bool:
    return asyncio.get_running_loop().time() >= held.deadline


def _request(name: str, owner: int) -> bytes:
    return hashlib.blake2b(ascii(("transaction", owner, name)).encode(), digest_size=16).digest()


def _remember(table: OrderedDict[Any, T], key: object, value: T, most: int) -> None:
    table[key] = value
    if len(table) > most:
        table.popitem(last=False)


def _ended(why: str) -> TransactionEnded:
    return TransactionEnded(f"the transaction has ended, and changed nothing, because {why}")


def _given_up() -> NoSuchTransaction:
    return NoSuchTransaction(
        "the transaction did not commit on the node that held it, and now never will. "
        "It changed nothing, and may be run again"
    )
