"""Background work: what it frees, what it must keep, and what may happen while it runs."""

import gc
import os
import re
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import zstandard

from atlas.rdf.columns import Quads
from atlas.storage import history, policy
from atlas.storage.changes import Add, Apply, Discard, Drop, Stage, StoreChange
from atlas.storage.entries import VERSION_SHIFT, Batch, Claims, Index, O
from atlas.storage.store import LocalStore
from tests.storage.disks import files_of
from tests.storage.model import SHARD_BITS, SHARDS, TINY, all_changes, batch_of, contents, scanned

SECRET = '"the-secret-text"'


def opened(folder, **options):
    return LocalStore(folder, SHARD_BITS, sync=False, **TINY | {"block_entries": 50} | options)


def statements(objects, version, removed=False):
    quads = Quads.of(("<urn:s>", "<urn:p>", each) for each in objects)
    return batch_of(Claims.of(quads, stamp=version << VERSION_SHIFT | removed).entries, quads.terms)


def numbers(start, stop):
    return [f'"{number}"' for number in range(start, stop)]


def add(store, objects, version, removed=False):
    store.commit([StoreChange([Add(statements(objects, version, removed))])])


def settle(store, idle=True):
    assert any(not store.maintain(idle) for _ in range(1_000))


def live(store, version=None):
    return len(scanned(store.snapshot(version), Index.OBJECT))


def has_secret(folder):
    """In any file, or in anything in one that can be decompressed."""
    found = []
    for data in files_of(folder).values():
        frames = [data[match.start() :] for match in re.finditer(re.escape(zstandard.FRAME_HEADER), data)]
        found += [data, *(zstandard.ZstdDecompressor().decompressobj().decompress(each) for each in frames)]
    return any(SECRET.encode() in data for data in found)


@pytest.mark.parametrize("others", [0, 300])
@pytest.mark.parametrize("way", ["remove", "discard", "drop"])
@pytest.mark.parametrize("finish", [settle, LocalStore.compact])
def test_removed_text_leaves_every_file(way, others, finish, tmp_path):
    store, objects = opened(tmp_path), [SECRET, *numbers(0, others)]
    if way == "discard":
        store.commit([StoreChange([Stage(b"t", statements(objects, 0))])])
    else:
        add(store, objects, 1)
    if way == "remove":
        add(store, [SECRET], 2, removed=True)
        store.allow_forgetting(1)
    finish(store)
    assert has_secret(tmp_path)
    if way == "remove":
        assert (live(store, 1), live(store, 2)) == (others + 1, others)
        store.allow_forgetting(2)
    else:
        store.commit([StoreChange([Discard(b"t") if way == "discard" else Drop(SHARDS)])])
    store.close()
    store = opened(tmp_path)
    store.allow_forgetting(2)
    finish(store)
    assert not has_secret(tmp_path)
    assert len(store.snapshot().terms(statements(objects, 0).terms.ids)) == (
        others + 2 if way == "remove" and others else 0
    )


@pytest.mark.parametrize("idle", [False, True])
def test_a_little_garbage_waits_but_not_for_ever(idle, tmp_path, monkeypatch):
    monkeypatch.setattr(policy, "SMALL_BYTES", 100)
    now = 0.0
    store = opened(tmp_path, clock=lambda: now)
    add(store, [SECRET, *numbers(0, 1_000)], 1)
    add(store, [SECRET], 2, removed=True)
    store.allow_forgetting(2)
    store.maintain(idle=False)
    settle(store, idle=False)
    assert has_secret(tmp_path)
    now = 1.0 if idle else 61.0
    settle(store, idle)
    assert not has_secret(tmp_path)


def test_replacing_a_graph_again_and_again_does_not_grow_the_folder(tmp_path):
    store, sizes = opened(tmp_path), []
    for turn in range(8):
        add(store, numbers(500 * turn - 500, 500 * turn), 2 * turn + 1, removed=True)
        add(store, numbers(500 * turn, 500 * turn + 500), 2 * turn + 2)
        store.allow_forgetting(2 * turn + 2)
        settle(store)
        sizes.append(sum(path.stat().st_size for path in tmp_path.glob("*.segment")))
    assert live(store) == 500
    assert max(sizes) < 1.2 * sizes[0]


def long_merge(folder):
    """A store whose merge has begun, and has dropped a removal of version 5."""
    store = opened(folder, block_entries=2)
    add(store, numbers(0, 900), 5, removed=True)
    add(store, numbers(900, 1_800), 6)
    store.allow_forgetting(6)
    for _ in range(2):
        assert store.maintain(idle=True)
    assert store.horizon == 0
    return store


def test_a_merge_keeps_its_removals_if_an_older_entry_arrives_meanwhile(tmp_path):
    add(store := long_merge(tmp_path), numbers(0, 900), 3)
    settle(store)
    assert live(store) == 900


def test_a_merge_forgets_nothing_if_the_horizon_goes_down_meanwhile(tmp_path):
    (store := long_merge(tmp_path)).allow_forgetting(2)
    settle(store)
    add(store, numbers(0, 900), 3)
    assert (store.horizon, live(store, 4), live(store)) == (2, 900, 900)


def test_shards_that_are_dropped_and_filled_during_a_merge_stay_so(tmp_path):
    store = long_merge(tmp_path)
    store.commit([StoreChange([Drop(SHARDS), Add(statements(numbers(0, 40), 9))])])
    settle(store)
    assert live(store) == 40


def test_a_transaction_that_is_applied_while_its_segments_merge_is_committed(tmp_path):
    store = opened(tmp_path, block_entries=2)
    for start in range(0, 1_200, 300):
        store.commit([StoreChange([Stage(b"t", statements(numbers(start, start + 300), 0))])])
    assert store.maintain()
    store.commit([StoreChange([Apply(b"t", 7, SHARDS)])])
    settle(store, idle=False)
    assert (live(store, 6), live(store, 7), store.snapshot().transactions()) == (0, 1_200, [])
    assert len(list(tmp_path.glob("*.segment"))) == 1


def test_memory_and_the_log_are_bounded_without_background_work(tmp_path):
    store = opened(tmp_path)
    for version in range(1, 500):
        add(store, [f'"{version}"'], version)
        assert policy.memory_weight(store._catalog.state.in_memory()) < 5 * TINY["memory_entries"]
    for _ in range(500):
        store.commit([StoreChange(records={b"key": b"v" * 1_000})])
    assert (tmp_path / "log").stat().st_size < 300_000
    assert live(opened(tmp_path)) == 499


@pytest.mark.skipif(sys.platform != "linux", reason="it counts descriptors in /proc")
def test_a_snapshot_that_is_never_closed_holds_no_file_once_it_is_gone(tmp_path):
    gc.collect()
    store, before = opened(tmp_path), len(os.listdir("/proc/self/fd"))
    for version in (1, 2, 3):
        add(store, numbers(100 * version, 100 * version + 100), version)
    snapshot = store.snapshot()
    store.compact()
    assert len(scanned(snapshot, Index.OBJECT)) == 300
    del snapshot
    assert len(os.listdir("/proc/self/fd")) <= before + 1


def test_pieces_of_changes_are_bounded_in_text(tmp_path, monkeypatch):
    monkeypatch.setattr(history, "PIECE_TEXT_BYTES", 5_000)
    add(store := opened(tmp_path), [f'"{number:01000}"' for number in range(30)] + [f'"{0:09000}"'], 1)
    pieces = list(all_changes(store, SHARDS))
    assert sum(map(len, pieces)) == 3 * 31
    assert all(len(piece) == 1 or piece.terms.texts.str.len_bytes().sum() <= 5_000 for piece in pieces)


@pytest.mark.parametrize(("at_most", "text_bytes"), [(1, 10**6), (7, 10**6), (1_000, 80), (1_000, 1)])
def test_a_compaction_between_pieces_brings_no_removed_statement_back(
    at_most, text_bytes, tmp_path, monkeypatch
):
    monkeypatch.setattr(history, "PIECE_TEXT_BYTES", text_bytes)
    source, target = opened(tmp_path / "source"), opened(tmp_path / "target")
    add(source, numbers(0, 22), 1)
    add(source, numbers(0, 20), 2, removed=True)
    for piece in all_changes(source, SHARDS, at_most=at_most):
        target.commit([StoreChange([Add(piece)])])
        source.allow_forgetting(2)
        source.compact()
    assert contents(target) == contents(source)


def test_a_claim_with_more_entries_than_a_piece_is_not_the_last(tmp_path):
    store = opened(tmp_path)
    for version in range(1, 6):
        add(store, numbers(0, 1), version, removed=version % 2 == 0)
    assert [len(piece) for piece in all_changes(store, SHARDS, at_most=2) if len(piece)] == [5, 5, 5]


def test_what_could_not_be_replayed_is_not_logged(tmp_path):
    store = opened(tmp_path)
    for change in (
        StoreChange([Add(Batch({Index.SUBJECT: np.zeros((6, 1), np.uint64)}))]),
        StoreChange(records={1: b""}),
    ):
        with pytest.raises(ValueError, match=r"rows of 64-bit ids|must be bytes"):
            store.commit([StoreChange(records={b"key": b""}), change])
    assert list(opened(tmp_path).snapshot().records(b"")) == []


def test_readers_see_whole_commits_while_other_threads_write_and_compact(tmp_path):
    store, done = opened(tmp_path), threading.Event()

    def write():
        try:
            for version in range(1, 150):
                steps = [Add(statements(numbers(version, version + 1), version, removed=True))]
                steps += [Stage(b"t", statements(numbers(version + 1, version + 31 - version % 2 * 25), 0))]
                store.commit(
                    [StoreChange([*steps, Apply(b"t", version, SHARDS)], {b"version": bytes([version])})]
                )
                store.allow_forgetting(version)
        finally:
            done.set()

    def read():
        with store.snapshot() as snapshot:
            version = (snapshot.record(b"version") or b"\0")[0]
            found = [sorted(claim[1:] for claim in scanned(snapshot, index)) for index in Index][:3]
            assert found[0] == found[1] == found[2]
            assert len(found[0]) == (0 if not version else 5 if version == 1 else 30 - version % 2)
            objects = np.array(sorted(claim[2] for claim in found[0]), np.uint64)
            assert len(snapshot.terms(objects)) == len(objects)

    def repeat(work):
        while not done.wait(0.001):
            work()

    duties = [read, lambda: store.maintain(idle=True), store.compact, store.verify]
    with ThreadPoolExecutor(5) as pool:
        for future in [pool.submit(write), *(pool.submit(repeat, duty) for duty in duties)]:
            future.result()
    read()
    assert not store.damaged


def test_an_interrupted_compaction_stops_and_leaves_no_file(tmp_path, monkeypatch):
    store = long_merge(tmp_path)
    monkeypatch.setattr("atlas.storage.compaction.removals_of", lambda _: store.interrupt() or False)
    store.compact()
    assert len(list(tmp_path.glob("*.segment"))) == 2
    assert live(store) == 900


@pytest.mark.parametrize(("cache_bytes", "fits"), [(64 << 20, True), (8_000, False)])
def test_a_store_that_fits_its_cache_is_prefetched(tmp_path, monkeypatch, cache_bytes, fits):
    store = opened(tmp_path, cache_bytes=cache_bytes)
    add(store, numbers(0, 2_000), 1)
    store.compact()
    steps = sum(1 for _ in iter(store.prefetch, False))
    reads, pread = [], os.pread
    monkeypatch.setattr(os, "pread", lambda *arguments: reads.append(arguments) or pread(*arguments))
    snapshot = store.snapshot()
    objects = np.concatenate([found.column(O) for found in snapshot.table(Index.OBJECT).scan([((), ())])])
    assert sorted(snapshot.terms(objects).as_list()) == sorted(numbers(0, 2_000))
    assert (steps > 0, not reads) == (fits, fits)
