"""A store as plain sets, random changes for it, and the comparison of the two."""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from atlas.rdf.columns import Terms, as_ids
from atlas.storage.changes import Add, Apply, Discard, Drop, Stage, StoreChange
from atlas.storage.entries import KEY, OWNER, STAMP, VERSION_SHIFT, Batch, G, Index, O, P, S
from atlas.storage.listing import Lister
from atlas.storage.schema import LAYOUTS

SHARD_BITS = 3
SHARDS = range(1 << SHARD_BITS)
KEYED_BY = {Index.SUBJECT: S, Index.PREDICATE: P, Index.OBJECT: O}
EVERYTHING = [((0,), ())]
LATEST = 1 << 30

# So that a few hundred entries fill many blocks, segments and spilled runs.
TINY = {
    "block_entries": 6,
    "text_block_bytes": 100,
    "page_ids": 4,
    "filter_keys": 25,
    "large_batch": 60,
    "memory_entries": 100,
    "log_bytes": 20_000,
    "cache_bytes": 200_000,
    "spill_ids": 40,
}


def shard(entry):
    return entry[1 + KEY] >> 64 - SHARD_BITS


def version_of(entry):
    return entry[-1] >> VERSION_SHIFT


def flat(batch):
    """Each entry as its index and its seven fields."""
    return [(index, *row) for index, entries in batch.entries.items() for row in entries.T.tolist()]


def batch_of(claims, terms):
    entries = {}
    for index, key in KEYED_BY.items():
        entries[index] = claims.copy()
        entries[index][KEY] = claims[key]
        entries[index].flags.writeable = False
    return Batch(entries, terms)


@dataclass
class Model:
    committed: set = field(default_factory=set)
    staged: dict = field(default_factory=dict)
    records: dict = field(default_factory=dict)

    def copy(self):
        return Model(
            set(self.committed), {name: set(own) for name, own in self.staged.items()}, {**self.records}
        )

    def commit(self, change):
        for step in change.steps:
            match step:
                case Add(batch):
                    self.committed.update(flat(batch))
                case Stage(name, batch):
                    self.staged.setdefault(name, set()).update(flat(batch))
                case Apply(name, version, shards):
                    moved = {entry for entry in self.staged.get(name, ()) if shard(entry) in shards}
                    self.staged[name] = self.staged.get(name, set()) - moved
                    self.committed |= {(*entry[:-1], entry[-1] | version << VERSION_SHIFT) for entry in moved}
                case Discard(name):
                    self.staged.pop(name, None)
                case Drop(shards):
                    self.committed = {entry for entry in self.committed if shard(entry) not in shards}
        self.staged = {name: entries for name, entries in self.staged.items() if entries}
        self.records = {
            key: value for key, value in (self.records | change.records).items() if value is not None
        }

    def live(self, index, version=None, transaction=None):
        """The claims that a read sees, in the index's order."""
        seen = [entry for entry in self.committed if version is None or version_of(entry) <= version]
        newest = {}
        for entries in (seen, self.staged.get(transaction, ())):
            own = sorted(entry[1:] for entry in entries if entry[0] == index)
            newest |= {entry[:STAMP]: entry[STAMP] for entry in own}
        order = LAYOUTS[index].identity
        live = [claim for claim, stamp in newest.items() if stamp % 2 == 0]
        return sorted(live, key=lambda claim: [claim[at] for at in order])


class Workload:
    """Seeded changes over few terms, so that the same claims are inserted and removed again and again."""

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        texts = Terms.of(f'"{number}{"ż" * int(random.choice([0, 9, 200]))}"' for number in range(40)).texts
        ids = random.integers(16, 1 << 64, 40, np.uint64)
        ids[::3] &= np.uint64(0xFFFF << 48)  # trailing zero bytes, which NumPy's strings drop
        ids[1] = (1 << 64) - 1
        self.ids, self.terms = ids, Terms.sorted(ids, texts)
        self.version = 1
        self.horizon = 0

    def batch(self, versions):
        random, ids = self.random, self.ids
        size = int(random.choice([1, 1, 4, 15, 40, 150]))
        claims = np.empty((7, size), np.uint64)
        spread = random.choice([4, 40])
        claims[S], claims[P], claims[O] = (random.choice(ids[:count], size) for count in (spread, 2, 5))
        claims[G] = random.choice(as_ids([0, 0, ids[0], ids[1]]), random.choice([1, size]))
        claims[OWNER] = random.integers(0, 2, random.choice([1, size]))
        claims[STAMP] = random.choice(versions, size) << VERSION_SHIFT | random.integers(0, 3) << 1
        claims[STAMP] |= random.random(size) < random.choice([0, 0, 0.4, 1])
        return batch_of(claims, self.terms)

    def shards(self):
        return list(SHARDS) if self.random.random() < 0.5 else self.random.choice(SHARDS, 3).tolist()

    def step(self):
        random, kind = self.random, self.random.random()
        name = bytes([random.integers(3)])
        self.version += 1
        if kind < 0.35:
            return Add(self.batch([self.version]))
        if kind < 0.45:
            return Add(self.batch(range(self.horizon + 1, self.version + 1)))
        if kind < 0.7:
            return Stage(name, self.batch([0]))
        if kind < 0.9:
            return Apply(name, self.version, self.shards())
        return Discard(name) if kind < 0.95 else Drop(random.choice(SHARDS, 2).tolist())

    def change(self):
        random = self.random
        records = {b"r%d" % random.integers(60): random.choice([None, b"a", b"b"]) for _ in range(3)}
        return StoreChange(
            [self.step() for _ in range(random.integers(3))], records, sync=random.random() < 0.7
        )

    def raise_horizon(self):
        self.horizon = int(self.random.integers(self.horizon, self.version + 1))
        return self.horizon


def claims(selections):
    return [tuple(row) for found in selections for row in found.entries()[:STAMP].T.tolist()]


def scanned(snapshot, index):
    return claims(snapshot.table(index).scan(EVERYTHING))


def all_changes(store, shards, since=0, until=LATEST, **options):
    """The pieces, each from a snapshot of its own."""
    resume = None
    while True:
        piece, resume = store.snapshot().changes(shards, since, until, resume, **options)
        yield piece
        if resume is None:
            return


def contents(store):
    """What `expected` gives for the store's model."""
    with store.snapshot() as snapshot:
        names, records = snapshot.transactions(), dict(snapshot.records(b""))
    reads = {
        name: [scanned(store.snapshot(None, name), index) for index in KEYED_BY] for name in (None, *names)
    }
    return reads, records


def expected(model):
    reads = {name: [model.live(index, None, name) for index in KEYED_BY] for name in (None, *model.staged)}
    return reads, model.records


def check_reads(snapshot, model, workload, version, transaction):
    random, ids = workload.random, workload.ids.tolist()
    for index in KEYED_BY:
        live, table, place = (
            model.live(index, version, transaction),
            snapshot.table(index),
            LAYOUTS[index].place,
        )
        pieces = [claims([found]) for found in table.scan(EVERYTHING, int(random.choice([5, 100_000])))]
        assert [claim for piece in pieces for claim in piece] == live
        assert all(one[-1][:G] != other[0][:G] for one, other in pairwise(pieces))
        shards = workload.shards()
        inside = [claim for claim in live if claim[KEY] >> 64 - SHARD_BITS in shards]
        assert claims(table.scan(snapshot.key_ranges(set(shards)))) == inside
        assert claims(table.scan(snapshot.key_ranges(set(shards)), joined=True)) == inside
        assert table.count(snapshot.key_ranges(set(shards))) >= len(inside)
        for keys in (ids[:3], [*ids[::2], *random.integers(0, 1 << 64, 900, np.uint64).tolist()]):
            keys, then = set(keys), (ids[1],) * int(random.integers(2))
            assert claims(table.probe(as_ids(sorted(keys)), then)) == [
                claim for claim in live if claim[KEY] in keys and claim[place[1]] in (then or ids)
            ]
        graphs = {0, ids[int(random.integers(3))]}
        seen = sorted({tuple(claim[at] for at in place) for claim in live if claim[G] in graphs})
        prefixes = [tuple(random.choice(workload.ids[:5], random.integers(1, 4)).tolist()) for _ in range(8)]
        listed = [(at, *row) for at, key in enumerate(prefixes) for row in seen if row[: len(key)] == key]
        lister = Lister(table, graphs.__contains__)
        numbers, columns = lister.starting(prefixes, place, 10**6)
        assert list(zip(numbers, *columns, strict=True)) == listed
        assert not listed or lister.starting(prefixes, (), len(listed) - 1) is None
        for prefix in [*(row[:-1] for row in seen[:: 1 + len(seen) // 3]), (ids[1],) * (len(place) - 1)]:
            asked = [0, *ids[:: int(random.choice([1, 2, 40]))]]
            completing = {row[-1] for row in seen if row[:-1] == prefix}
            assert lister.completing(prefix, asked * 2) == completing.intersection(asked)
    named = [claim for claim in model.live(Index.SUBJECT, version, transaction) if claim[G]]
    assert claims(snapshot.by_graph().scan(EVERYTHING)) == sorted(named, key=lambda claim: claim[G])
    leading = list(snapshot.by_graph().leading())
    assert leading == sorted({*leading, *(claim[G] for claim in named)})
    needed = sorted(
        {each for claim in model.live(Index.OBJECT, version, transaction) for each in claim[S:OWNER]}
    )
    texts = dict(zip(workload.terms.ids.tolist(), workload.terms.texts, strict=True))
    wanted = {each: texts[each] for each in needed if each}
    assert snapshot.dictionary().texts(needed) == wanted
    found = snapshot.terms(as_ids(sorted({*needed, *random.integers(0, 1 << 64, 99, np.uint64).tolist()})))
    assert list(zip(found.ids.tolist(), found.texts, strict=True)) == list(wanted.items())
    assert dict(snapshot.records(b"r1")) == {k: v for k, v in model.records.items() if k.startswith(b"r1")}
    assert snapshot.record(b"r1") == model.records.get(b"r1")
    assert snapshot.transactions() == sorted(model.staged)
