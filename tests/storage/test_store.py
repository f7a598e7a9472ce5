"""The store against a dictionary that applies the merge rule one claim at a time."""

import asyncio

import numpy as np
import polars as pl
import pytest

from atlas.errors import DiskFull, TermCollision
from atlas.rdf.columns import Quads, Terms, as_ids
from atlas.storage import blocks, dictionary
from atlas.storage.committer import Committer
from atlas.storage.entries import KEY, STAMP, Batch, Claims, G, Index, O, P, S
from atlas.storage.store import Store
from atlas.storage.transaction import Change

SHARD_BITS = 3
KEYED_BY = {Index.SUBJECT: S, Index.OBJECT: O, Index.PREDICATE: P}


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_ENTRIES", 6)
    monkeypatch.setattr(blocks, "_MOST_ENTRIES", 9)
    monkeypatch.setattr(dictionary, "BLOCK_BYTES", 200)


@pytest.fixture
def open_store(tmp_path):
    stores = []

    def opened(**options):
        stores.append(Store(tmp_path / str(len(stores)), SHARD_BITS, sync=False, **options))
        return stores[-1]

    yield opened
    for store in stores:
        store.close()


def random_batch(random, ids, size):
    claims = np.empty((7, size), np.uint64)
    claims[S], claims[P], claims[O] = (random.choice(ids[:count], size) for count in (len(ids), 3, 6))
    claims[G] = random.choice(as_ids([0, 0, ids[0], ids[1]]), size)
    claims[G + 1] = random.integers(0, 2, size)
    claims[STAMP] = random.integers(2, 30, size)
    entries = {}
    for index, field in KEYED_BY.items():
        entries[index] = claims.copy()
        entries[index][KEY] = claims[field]
    return Batch(entries)


def some_ids(random, count):
    ids = random.integers(16, 1 << 64, count, np.uint64, endpoint=False)
    ids[::3] &= np.uint64(0xFFFF << 48)  # trailing zero bytes, which NumPy's strings drop
    return ids


def rows(selections):
    return [tuple(row) for found in selections for row in found.entries()[S:].T.tolist()]


def everything(snapshot, index, tombstones=False):
    return rows(snapshot.table(index, tombstones=tombstones).scan([((0,), ())], at_most=20))


@pytest.mark.parametrize("seed", range(15))
def test_the_highest_stamp_wins_in_any_order(seed, small_blocks, open_store):
    random = np.random.default_rng(seed)
    ids = some_ids(random, 80)
    batches = [random_batch(random, ids, size) for size in random.choice([1, 5, 60, 900], 10)]
    store, shuffled = open_store(), open_store()
    model = {}
    for batch in batches:
        before = dict(model)
        for *claim, stamp in batch.entries[Index.SUBJECT][S:].T.tolist():
            model[tuple(claim)] = max(stamp, model.get(tuple(claim), 0))
        [news] = store.commit([Change(batch)])
        assert len(news) == 3 * len(model.items() - before.items())
    shuffled.commit([Change(Batch.merge(batches[5:])), *map(Change, batches[::-1])])

    live = sorted((*claim, stamp) for claim, stamp in model.items() if stamp % 2 == 0)
    dead = sorted((*claim, stamp) for claim, stamp in model.items() if stamp % 2)
    with store.snapshot() as snapshot, shuffled.snapshot() as other:
        assert everything(snapshot, Index.SUBJECT) == live
        for index in KEYED_BY:
            assert sorted(everything(snapshot, index)) == live
            assert sorted(everything(snapshot, index, tombstones=True)) == dead
        assert sorted(rows(snapshot.by_graph().scan([((0,), ())]))) == [row for row in live if row[3]]
        assert [int(sizes.sum()) for sizes in snapshot.sizes()] == [3 * len(live), 3 * len(dead)]
        assert snapshot.digests().tolist() == other.digests().tolist()
        assert snapshot.clock() == max(model.values())
        table = snapshot.table(Index.SUBJECT)
        assert list(table.leading()) == sorted({row[0] for row in live})
        for keys in (ids[:5], np.concatenate([ids[::2], some_ids(random, 5000)])):
            keys = np.unique(keys)
            wanted, predicate = set(keys.tolist()), int(ids[1])
            assert rows(table.probe(keys)) == [row for row in live if row[0] in wanted]
            assert rows(table.probe(keys, (predicate,))) == [
                row for row in live if row[0] in wanted and row[1] == predicate
            ]
        prefixes = [(key, *then) for key in ids[:30].tolist() for then in ((), (int(ids[1]),))]
        for graphs in ({0}, {0, int(ids[0])}):
            seen = sorted({row[:3] for row in live if row[3] in graphs})
            expected = [
                (at, *row) for at, key in enumerate(prefixes) for row in seen if row[: len(key)] == key
            ]
            lister = table.lister(graphs.__contains__)
            numbers, columns = lister.starting(prefixes, (S, P, O), 2 * len(live))
            assert list(zip(numbers, *columns, strict=True)) == expected
            assert not expected or lister.starting(prefixes, (), len(expected) - 1) is None
            by_object = snapshot.table(Index.OBJECT).lister(graphs.__contains__)
            asked = [0, *ids[::2].tolist(), *some_ids(random, 20).tolist(), 2**64 - 1]
            for o, p in [*sorted({(row[2], row[1]) for row in live})[:200], (0, 0), (2**64 - 1, 0)]:
                subjects = {row[0] for row in seen if row[1:] == (p, o)}
                assert by_object.completing((o, p), asked * 2) == subjects.intersection(asked)


@pytest.mark.parametrize("seed", range(5))
def test_a_shard_moves_whole_in_pieces(seed, small_blocks, open_store):
    random = np.random.default_rng(seed)
    terms = Terms.of(f"<urn:{number}>" for number in range(300))
    source, target = open_store(), open_store()
    source.commit(
        [Change(Batch(random_batch(random, random.permutation(terms.ids)[:50], 900).entries, terms))]
    )
    with source.snapshot() as snapshot:
        digests, before = snapshot.digests().tolist(), everything(snapshot, Index.SUBJECT)
    for shard in range(1 << SHARD_BITS):
        resume = []
        while resume is not None:
            with source.snapshot() as snapshot:
                piece, resume = snapshot.export(shard, resume, at_most=25)
            target.commit([Change(piece)])
        source.commit([Change(drop=[shard])])
        with source.snapshot() as snapshot:
            left = [row for row in before if row[0] >> 64 - SHARD_BITS > shard]
            assert everything(snapshot, Index.SUBJECT) == left
            assert sorted(rows(snapshot.by_graph().scan([((0,), ())]))) == [row for row in left if row[3]]
    with target.snapshot() as snapshot:
        assert snapshot.digests().tolist() == digests
        assert snapshot.terms(terms.ids).texts.to_list() == terms.texts.to_list()


def test_texts_of_any_size_come_back_however_they_were_added(small_blocks, open_store):
    random, store, added = np.random.default_rng(0), open_store(), {}
    pool = [f'"{number}{"ż" * int(random.choice([0, 9, 700]))}"' for number in range(600)]
    asked = Terms.of(pool).ids
    for size in [1, 1, 200, 3, 50, 1, 300]:
        terms = Terms.of(random.choice(pool, size).tolist())
        store.commit([Change(Batch(terms=terms))])
        added |= zip(terms.ids.tolist(), terms.texts, strict=True)
        with store.snapshot() as snapshot:
            found = snapshot.terms(asked)
            assert list(zip(found.ids.tolist(), found.texts, strict=True)) == sorted(added.items())
            assert [own for shard in range(8) for own in snapshot.term_ids(shard).tolist()] == sorted(added)


async def test_a_second_text_for_an_id_is_refused_and_its_neighbours_are_not(open_store):
    store = open_store()
    committer = Committer(store)

    def naming(identifier, text):
        return Change(Batch(terms=Terms(as_ids([identifier]), pl.Series([text]))))

    changes = [naming(99, "<urn:a>"), naming(99, "<urn:b>"), naming(100, "<urn:c>")]
    outcomes = await asyncio.gather(*map(committer.commit, changes), return_exceptions=True)
    await committer.close()
    assert [type(outcome) for outcome in outcomes] == [Batch, TermCollision, Batch]
    with store.snapshot() as snapshot:
        assert snapshot.terms(as_ids([99, 100])).texts.to_list() == ["<urn:a>", "<urn:c>"]


def test_a_full_store_refuses_writes_and_keeps_what_it_has(open_store):
    store = open_store(max_size=1 << 20)

    def publishing(count):
        claims = Claims.of(Quads.of((f"<urn:{n}>", "<urn:p>", "<urn:o>") for n in range(count)), stamp=2)
        return Change(Batch({Index.SUBJECT: claims.entries}, claims.terms))

    store.commit([publishing(10)])
    with pytest.raises(DiskFull):
        store.commit([publishing(60_000)])
    with store.snapshot() as snapshot:
        assert len(everything(snapshot, Index.SUBJECT)) == 10
