"""Crashes at every write and sync, and disks that fail or are full."""

import shutil
from itertools import count

import pytest

from atlas.errors import DiskFull
from atlas.storage.changes import Add, Discard, Drop, Prepared, Stage, StoreChange
from atlas.storage.store import LocalStore
from tests.storage.disks import CrashingDisk, failing_at, files_of, full_disk, intercepted, restored
from tests.storage.model import SHARD_BITS, SHARDS, TINY, Model, Workload, contents, expected

SIZES = TINY | {"block_entries": 60, "text_block_bytes": 2_000, "page_ids": 16, "log_bytes": 5_000}


def opened(folder, sync=True):
    return LocalStore(folder, SHARD_BITS, sync=sync, **SIZES)


def litter(store, folder):
    used = {segment.path.name for segment in store._catalog.state.closed.segments}
    return files_of(folder).keys() - used - {"log", "marker"}


@pytest.mark.parametrize("seed", range(2))
def test_a_crash_loses_only_a_suffix_of_unsynced_changes(seed, tmp_path):
    (folder := tmp_path / "store").mkdir()
    workload, model, disk = Workload(seed), Model(), CrashingDisk(folder)
    states, durable = [expected(model)], 0
    disk.label = 0, 0
    with intercepted(disk):
        store = opened(folder)
        for turn in range(1, 17):
            model.commit(change := workload.change())
            states.append(expected(model))
            disk.label = durable, turn
            store.commit([change])
            durable = turn if change.sync else durable
            disk.label = durable, turn
            disk.note()
            store.allow_forgetting(workload.raise_horizon())
            if turn % 2:
                store.maintain(idle=turn % 3 == 0)
            if turn == 8:
                store.close()
                store = opened(folder)
        store.compact()
        store.close()
    disk.close()
    assert len(disk.images) > 50
    for image, (_, latest), (earliest, _) in disk.images.values():
        recovered = opened(copy := restored(tmp_path / "copy", image), sync=False)
        found = contents(recovered)
        assert found in states[earliest:]
        assert found in states[: latest + 1]
        assert not recovered.damaged
        assert not litter(recovered, copy)
        recovered.commit([StoreChange(records={b"after": b"crash"})])
        assert dict(opened(copy, sync=False).snapshot().records(b"")) == found[1] | {b"after": b"crash"}
        shutil.rmtree(copy)


def test_a_failure_of_any_write_or_sync_loses_nothing(tmp_path):
    for number in count(1):
        workload, model, store = Workload(3), Model(), opened(folder := tmp_path / str(number), sync=False)
        store.close()
        with intercepted(handler := failing_at(number)):
            store = opened(folder)
            for turn in range(8):
                change = workload.change()
                store.allow_forgetting(workload.version)
                try:
                    store.commit([change])
                    model.commit(change)
                    store.compact() if turn == 6 else store.maintain(idle=turn == 3)
                except DiskFull:
                    assert handler.calls >= number
                workload.horizon = workload.version
            store.maintain()
            assert contents(store) == expected(model)
            try:
                store.commit([StoreChange()])
            except DiskFull:
                store.commit([StoreChange()])
            crashed = restored(tmp_path / f"{number}-crashed", files_of(folder))
            store.close()
        assert not any(name.endswith(".tmp") for name in files_of(folder))
        assert contents(opened(crashed, sync=False)) == expected(model)
        if handler.calls < number:
            break
    assert number > 20


def test_a_full_disk_refuses_entries_but_not_what_makes_room(tmp_path):
    workload, model, store = Workload(0), Model(), opened(tmp_path)
    for _ in range(20):
        model.commit(change := workload.change())
        store.commit([change])
    store.commit([staging := StoreChange([Stage(b"t", workload.batch([0]))])])
    model.commit(staging)
    with intercepted(full_disk):
        with pytest.raises(DiskFull):
            for _ in range(1_000):
                store.commit([change := StoreChange([Add(workload.batch([workload.version]))], {b"k": b"v"})])
                model.commit(change)
        with pytest.raises(DiskFull):
            store.compact()
        assert not store.maintain(idle=True)
        assert not litter(store, tmp_path)
        assert contents(store) == expected(model)
        store = opened(tmp_path)
        assert contents(store) == expected(model)
        discards = [Discard(name) for name in model.staged]
        store.commit([StoreChange(discards, {b"k": None}), StoreChange([Drop(SHARDS)])])
        store.maintain()
        assert files_of(tmp_path).keys() == {"log", "marker"}
        store.close()
        assert opened(tmp_path).snapshot().stored().sum() == 0


def test_unsynced_changes_wait_in_memory_while_the_disk_is_full(tmp_path):
    workload, model, store = Workload(0), Model(), LocalStore(tmp_path, SHARD_BITS)
    with intercepted(full_disk):
        for version in range(1, 20):
            model.commit(change := StoreChange([Add(workload.batch([version]))], sync=False))
            store.commit([change])
        with pytest.raises(DiskFull):
            store.commit([StoreChange()])
        assert contents(store) == expected(model)
    store.commit([StoreChange()])
    assert contents(LocalStore(tmp_path, SHARD_BITS)) == expected(model)


@pytest.mark.parametrize("is_closed", [False, True])
def test_a_full_disk_does_not_make_the_log_look_cut(tmp_path, is_closed):
    store = LocalStore(tmp_path, SHARD_BITS)
    with intercepted(full_disk):
        with pytest.raises(DiskFull):
            for size in count():
                store.commit([StoreChange(records={b"k": b"v" * size})])
        if is_closed:
            store.close()
    assert not LocalStore(tmp_path, SHARD_BITS).may_be_short


def test_prepared_batches_that_are_not_committed_leave_no_file(tmp_path):
    store, workload = opened(tmp_path), Workload(0)
    batch = max((workload.batch([1]) for _ in range(30)), key=len)
    discarded, orphan, used = (store.prepare(batch) for _ in range(3))
    assert isinstance(orphan, Prepared)
    discarded.discard()
    store.commit([StoreChange([Add(used)])])
    used.discard()
    for spent in (discarded, used):
        with pytest.raises(ValueError, match="only once"):
            store.commit([StoreChange([Add(spent)])])
    assert len(litter(store, tmp_path)) == 1
    before = contents(store)
    store = opened(tmp_path)
    assert contents(store) == before
    assert not litter(store, tmp_path)
