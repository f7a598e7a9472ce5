"""Simulated clients. They send SPARQL to a node's engine as its HTTP handlers do, and keep the history."""

import asyncio
from contextlib import asynccontextmanager
from functools import lru_cache

from atlas.engine.answer import answer
from atlas.engine.inference import Reasoner
from atlas.engine.source import Caller
from atlas.engine.subscriptions.manager import SubscriptionManager
from atlas.engine.updates import run_update
from atlas.errors import AtlasError, DeadlineExceeded, WriteInDoubt
from atlas.languages.sparql import parse_query, parse_update
from atlas.limits import Budget, Limits
from tests.support.history import BrokenPromise
from tests.support.requests import ALGORITHMS, CELLS, EVERYTHING, SIGNED, Read, Requests, bare

_parsed_query, _parsed_update = lru_cache(1000)(parse_query), lru_cache(1000)(parse_update)
_REQUEST_SECONDS = 30
_OWNER = 77


@asynccontextmanager
async def _request(seconds=_REQUEST_SECONDS):
    budget = Budget(seconds)
    try:
        async with asyncio.timeout(seconds):
            yield budget
    except TimeoutError:
        raise budget.expired() from None
    finally:
        budget.abandon()


def _rows(solutions):
    return list(zip(*solutions.cells.values(), strict=True))


async def _select(engine, budget, text, algorithm):
    source = engine.source(budget, algorithm)
    return await source.version(), _rows(await answer(_parsed_query(text), source))


async def _change(engine, budget, text, algorithm, owner=0):
    sink = engine.sink(Caller(owner), budget)
    return (await run_update(_parsed_update(text), engine.source(budget, algorithm), sink)).inserted


def select(machine, text=EVERYTHING, algorithm="auto", at=None):
    """A task that gives the version and the rows. It is cancelled if the process dies."""
    engine = machine.process.engine

    async def work():
        async with _request() as budget:
            if at is not None:
                engine.read_at(budget, at)
            return await _select(engine, budget, text, algorithm)

    return machine.process.answer(work())


def update(machine, text, algorithm="auto", *, key="", owner=0, seconds=_REQUEST_SECONDS, before_commit=None):
    """A task that gives the version, and how many statements were inserted."""
    engine = machine.process.engine

    async def work():
        async with _request(seconds) as budget:

            async def attempt():
                inserted = await _change(engine, budget, text, algorithm, owner)
                if before_commit:
                    await before_commit()
                return b"%d" % inserted

            committed = await engine.transact(budget, attempt, key.encode())
        return committed.version, int(committed.outcome)

    return machine.process.answer(work())


class Clients:
    """Each method raises what its request raises."""

    def __init__(self, network, prefix="w"):
        self.network = network
        self.random = network.random
        self.requests = Requests(prefix)
        self.versions = []  # that writes have made

    @classmethod
    async def on(cls, network, prefix="w"):
        clients = cls(network, prefix)
        await update(network.running[0], "DROP ALL", owner=_OWNER)
        await clients.write(network.running[0], clients.requests.setup())
        return clients

    async def write(self, machine, write=None, *, keyed=False, **options):
        write, algorithm = write or self.requests.any_write(self.random), self.random.choice(ALGORITHMS)
        key, owner = write.name if keyed else "", _OWNER if write.has_secret else 0
        write.may_be_ahead |= self._log_has_two_holders()
        await self._attempt(write, update(machine, write.text, algorithm, key=key, owner=owner, **options))

    async def increment(self, machine):
        await self.write(machine, self.requests.increment(self.random))

    async def read(self, machine, read=None, at=None):
        read, algorithm = read or self.requests.any_read(self.random), self.random.choice(ALGORITHMS)
        read.name = f"a read by {algorithm} on {machine} from {self.network.now:.3f}"
        read.may_be_ahead = self._log_has_two_holders()
        if at is None:
            read.began = self.requests.now()
        version, rows = await select(machine, read.text, algorithm, at)
        if at not in (None, version):
            raise BrokenPromise(f"{read.name} asked for version {at}, and was given {version}")
        read.may_be_ahead |= self._log_has_two_holders()
        self.requests.answered(read, rows, version)

    async def hold(self, machine, pause=0.0, commit=True):
        """A transaction of several requests: a read, a write, a read of what that wrote, and the end."""
        process, requests, algorithm = machine.process, self.requests, self.random.choice(ALGORITHMS)
        write = self.random.choice([requests.increment, requests.transfer])(self.random)
        read = requests.read_of(self.random.sample(CELLS, 2))
        read.name, read.began = f"the read in {write.name}", requests.now()
        read.may_be_ahead = self._log_has_two_holders()

        async def inside(transaction, work, text):
            await asyncio.sleep(self.random.uniform(0, pause))
            async with _request() as budget:
                process.engine.enter(budget, transaction)
                return await work(process.engine, budget, text, algorithm)

        async def work():
            with process.shards.transactions.begin() as transaction:
                version, rows = await inside(transaction, _select, read.text)
                read.may_be_ahead |= self._log_has_two_holders()
                requests.answered(read, rows, version)
                write.seen_by_client = requests.writers_seen(read)
                inserted = await inside(transaction, _change, write.text)
                _, rows = await inside(transaction, _select, requests.read_of(write.adds).text)
                if sorted(bare(o) for _, p, o in rows if bare(p) == "by") != [write.name] * len(write.adds):
                    raise BrokenPromise(f"{write.name} does not see its own changes: {rows}")
                if commit:
                    await self._attempt(write, committing(transaction, inserted))

        async def committing(transaction, inserted):
            return (await transaction.commit()).version, inserted

        await process.run(work())

    async def subscribe(self, machine):
        """Until it is cancelled or fails. The answer after each commit counts as a read of that version."""
        process, algorithm = machine.process, self.random.choice(ALGORITHMS)

        async def work():
            manager = SubscriptionManager(process.engine, Reasoner(), Limits())
            try:
                async with _request() as budget:
                    outbox = await manager.subscribe(
                        _parsed_query(SIGNED), budget, rdfs=False, algorithm=algorithm
                    )
                await self._follow(outbox, f"a subscriber on {machine}")
            finally:
                await manager.stop()

        await process.run(work())

    async def check(self, seconds=60):
        """Once the faults have ended: the copies converge, and the whole history is lawful."""
        claims = await self.network.converged(seconds)
        _, rows = await select(self.random.choice(self.network.running))
        self.requests.check(rows)
        if difference := set(rows) ^ {claim[:3] for claim in claims}:
            raise BrokenPromise(f"the last read and the stores differ in {sorted(difference)[:5]}")

    async def _attempt(self, write, sending):
        self.requests.sending(write)
        try:
            version, inserted = await sending
        except (WriteInDoubt, DeadlineExceeded):
            raise
        except AtlasError as error:
            self.requests.refused(write, error.status)
            raise
        self.requests.acknowledged(write, version, inserted)
        self.versions.append(version)
        if inserted:
            self.network.invariants.check_acknowledged(version)

    async def _follow(self, outbox, name):
        rows, version = set(), -1
        while event := await outbox.take():
            changed = set(_rows(event.rows))
            if event.version <= version or (changed - rows if event.kind == "removed" else changed & rows):
                raise BrokenPromise(f"{name} got {event.kind} of version {event.version} out of turn")
            rows ^= changed
            if event.complete:
                version = event.version
                self.requests.answered(Read(SIGNED, CELLS, name, may_be_ahead=True), rows, version)

    def _log_has_two_holders(self):
        """Either may then answer alone, and one may have a commit that the other has not confirmed."""
        shard = self.network.log_shard
        return any(len(each.members) == 2 for m in self.network.running if (each := m.ledger.held.get(shard)))
