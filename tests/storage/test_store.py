"""The store against a model of plain sets, under seeded random changes and background work."""

import msgpack
import numpy as np
import pytest

from atlas.storage.changes import Add, StoreChange
from atlas.storage.entries import KEY, Index, mentioned_ids
from atlas.storage.store import LocalStore
from tests.storage.model import (
    KEYED_BY,
    SHARD_BITS,
    SHARDS,
    TINY,
    Model,
    Workload,
    all_changes,
    check_reads,
    contents,
    expected,
    flat,
    shard,
    version_of,
)


def opened(folder, **options):
    return LocalStore(folder, SHARD_BITS, sync=False, **TINY | options)


def check_changes(store, model, workload):
    random, shards = workload.random, workload.shards()
    since = int(random.integers(store.horizon, workload.version + 1))
    until = int(random.integers(since, workload.version + 1))
    at_most = int(random.choice([40, 500]))
    for name, entries in [(None, model.committed), *model.staged.items()]:
        pieces = list(all_changes(store, shards, since, until, at_most=at_most, transaction=name))
        assert sorted(entry for piece in pieces for entry in flat(piece)) == sorted(
            entry
            for entry in entries
            if shard(entry) in shards and (name or since < version_of(entry) <= until)
        )
        for piece in pieces:
            assert len(piece) <= at_most
            assert piece.terms.ids.tolist() == [
                each for each in mentioned_ids([*piece.entries.values()]) if each
            ]


@pytest.mark.parametrize("seed", range(4))
def test_the_store_agrees_with_the_model(seed, tmp_path, monkeypatch):
    monkeypatch.setattr("atlas.storage.maintenance._STEPS_A_SLICE", 2)
    monkeypatch.setattr("atlas.storage.history._WINDOW_BLOCKS", 8)
    workload, model, store = Workload(seed), Model(), opened(tmp_path)
    random, earlier = workload.random, None
    for _ in range(50):
        changes = [workload.change() for _ in range(random.integers(1, 3))]
        store.commit(changes)
        for change in changes:
            model.commit(change)
        action = random.random()
        if action < 0.5:
            for _ in range(random.integers(6)):
                store.maintain(idle=action < 0.1)
        elif action < 0.6:
            store.allow_forgetting(workload.raise_horizon())
        elif action < 0.64:
            store.compact()
        elif action < 0.7:
            horizon = store.horizon
            store.close()
            store = opened(tmp_path)
            assert store.horizon == horizon
        if random.random() < 0.2:
            if earlier:
                check_reads(*earlier)
            version = random.choice([None, int(random.integers(store.horizon, workload.version + 1))])
            name = random.choice([None, *model.staged])
            check_reads(store.snapshot(version, name), model, workload, version, name)
            earlier = store.snapshot(version, name), model.copy(), workload, version, name
            check_changes(store, model, workload)
    store.allow_forgetting(workload.version)
    assert any(not store.maintain(idle=True) for _ in range(2_000))
    assert contents(store) == expected(model)
    assert store.verify() > 0
    assert not store.damaged
    kept = [entry for piece in all_changes(store, SHARDS) for entry in flat(piece)]
    assert len(kept) == sum(len(model.live(index)) for index in KEYED_BY)


@pytest.mark.parametrize("seed", range(3))
def test_sizes_are_exact_after_compaction(seed, tmp_path):
    workload, model, store = Workload(seed), Model(), opened(tmp_path)
    for _ in range(25):
        model.commit(change := workload.change())
        store.commit([change])
        assert store.snapshot().stored().nonzero()[0].tolist() == sorted(set(map(shard, model.committed)))
    store.compact()
    for index in Index:
        live, removals = store.snapshot().sizes(index)
        shards = [claim[KEY] >> 64 - SHARD_BITS for claim in model.live(index)]
        removed = [shard(entry) for entry in model.committed if entry[0] == index and entry[-1] % 2]
        assert live.tolist() == [shards.count(each) for each in SHARDS]
        assert removals.tolist() == [removed.count(each) for each in SHARDS]
    assert store.snapshot().stored().sum() == len(model.committed)


@pytest.mark.parametrize("seed", range(3))
def test_a_store_is_copied_in_pieces_while_it_compacts(seed, tmp_path):
    workload, model = Workload(seed), Model()
    source, target = opened(tmp_path / "source"), opened(tmp_path / "target")
    for version in range(1, 20):
        model.commit(change := StoreChange([Add(workload.batch([version]))]))
        source.commit([change])
    pieces, resume = [], None
    while not pieces or resume is not None:
        piece, resume = source.snapshot().changes(SHARDS, 0, 99, resume, at_most=70)
        resume = msgpack.unpackb(msgpack.packb(resume))
        pieces.append(piece)
        source.maintain(idle=True)
    for at in np.random.default_rng(seed).permutation(2 * len(pieces)) // 2:
        target.commit([StoreChange([Add(target.prepare(pieces[at]))])])
        target.maintain()
    for version in (3, 11, None):
        check_reads(target.snapshot(version), model, workload, version, None)
