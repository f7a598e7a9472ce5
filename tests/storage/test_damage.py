"""Flipped bits, and cut and missing files: the right answer or a clear error, never another answer."""

import logging
import os

import pytest

from atlas.errors import CannotStart, Damaged
from atlas.storage import files
from atlas.storage.changes import Add, Drop, StoreChange
from atlas.storage.entries import Batch
from atlas.storage.store import LocalStore
from tests.storage.disks import files_of, flip, restored
from tests.storage.model import (
    KEYED_BY,
    SHARD_BITS,
    SHARDS,
    TINY,
    Model,
    Workload,
    all_changes,
    claims,
    contents,
    expected,
)


def opened(folder):
    return LocalStore(
        folder, SHARD_BITS, sync=False, **TINY | {"block_entries": 20, "memory_entries": 10_000}
    )


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """A sound store, its model and texts, and the files of a clean close, which include several segments."""
    folder, workload, model = tmp_path_factory.mktemp("original"), Workload(1), Model()
    store = opened(folder)
    for version in range(1, 13):
        model.commit(change := StoreChange([Add(workload.batch([version]))], {b"version": bytes([version])}))
        store.commit([change])
    store.close()
    image = files_of(folder)
    assert len(image) > 3
    return opened(folder), model, workload.terms, image


def spoil(path, how):
    size = path.stat().st_size
    if how == "delete":
        path.unlink()
    elif how == "cut":
        os.truncate(path, size - 1)
    elif how == "halve":
        os.truncate(path, size // 2)
    else:
        flip(path, int(how * (size - 1)))


WAYS = ["delete", "cut", "halve", 0.0, 0.1, 0.25, 0.4, 0.55, 0.7, 0.8, 0.9, 1.0]


def unreadable_shards(store, sound, path):
    """Every read is right, or names the file."""
    failed = set()
    for shard in SHARDS:
        for index in KEYED_BY:
            ranges = [store.snapshot().key_range(shard)]
            try:
                assert claims(store.snapshot().table(index).scan(ranges)) == claims(
                    sound.snapshot().table(index).scan(ranges)
                )
            except Damaged as error:
                assert path.name in str(error)
                failed.add(shard)
    return failed


@pytest.mark.parametrize("running", [False, True])
@pytest.mark.parametrize("how", WAYS)
def test_a_damaged_segment_is_noticed_and_mended_from_another_store(how, running, original, tmp_path, caplog):
    sound, model, terms, image = original
    folder = restored(tmp_path / "store", image)
    path = max(folder.glob("*.segment"), key=lambda path: path.stat().st_size)
    store = opened(folder) if running else None
    spoil(path, how)
    store = store or opened(folder)

    assert unreadable_shards(store, sound, path) <= store.damaged
    texts = sound.snapshot().dictionary().texts(terms.ids.tolist())
    assert store.snapshot().dictionary().texts(terms.ids.tolist()).items() <= texts.items()
    assert store.snapshot().dictionary().texts(sorted([*texts, *range(99)])).items() <= texts.items()
    for _ in range(2):
        store.scrub()
    assert store.damaged
    store.allow_forgetting(99)
    store.compact()
    assert [path.name in record.message for record in caplog.records if record.levelno >= logging.ERROR] == [
        True
    ]

    for shard in sorted(store.damaged):
        store.commit([StoreChange([Drop([shard]), *map(Add, all_changes(sound, [shard]))])])
        assert shard not in store.damaged
        assert unreadable_shards(store, sound, path) <= store.damaged
    store.compact()
    store.close()
    store = opened(folder)
    assert store.verify() > 0
    assert not store.damaged
    assert contents(store) == expected(model)
    assert not path.exists()


def test_verify_covers_every_byte_of_a_segment(tmp_path):
    store = LocalStore(tmp_path, SHARD_BITS, sync=False)
    store.commit([StoreChange([Add(Workload(1).batch([1]))])])
    store.compact()
    store.close()
    [path] = tmp_path.glob("*.segment")
    store = opened(tmp_path)
    assert store.verify() == path.stat().st_size + len(files_of(tmp_path)["log"].rstrip(b"\0"))
    for at in range(0, path.stat().st_size, 7):
        store = opened(tmp_path)
        flip(path, at)
        store.verify()
        assert store.damaged
        flip(path, at)


def test_a_copy_is_never_sent_without_its_texts(original, tmp_path):
    store = opened(restored(tmp_path / "store", original[-1]))
    store.compact()
    segment = store._catalog.state.closed.segments[0]
    flip(segment.path, segment._offsets[segment._text_blocks[0]] + 5)
    with pytest.raises(Damaged):
        list(all_changes(store, SHARDS))
    assert store.damaged


def test_a_text_that_another_segment_has_too_is_not_lost(original, tmp_path):
    store = opened(folder := restored(tmp_path / "store", original[-1]))
    ids = store.snapshot().terms(original[2].ids).ids
    store.commit([StoreChange([Add(Batch.merge(list(all_changes(store, SHARDS))))])])
    max(folder.glob("*.segment")).unlink()
    store = opened(folder)
    assert store.damaged
    assert len(store.snapshot().every_term(ids)) == len(ids)


@pytest.mark.parametrize("how", WAYS)
def test_a_damaged_log_does_not_open(how, original, tmp_path):
    folder = restored(tmp_path / "store", original[-1])
    spoil(folder / "log", how)
    before = files_of(folder)
    with pytest.raises(Damaged, match="log"):
        opened(folder)
    assert files_of(folder) == before


def test_after_a_crash_only_the_last_record_may_be_torn(tmp_path):
    store = LocalStore(tmp_path / "store", SHARD_BITS)
    for key in (b"first", b"second", b"third"):
        store.commit([StoreChange(records={key: b""})])
    image = files_of(tmp_path / "store")
    flip(restored(tmp_path / "torn", image) / "log", image["log"].index(b"third"))
    assert [key for key, _ in opened(tmp_path / "torn").snapshot().records(b"")] == [b"first", b"second"]
    flip(restored(tmp_path / "damaged", image) / "log", image["log"].index(b"second"))
    with pytest.raises(Damaged):
        opened(tmp_path / "damaged")


@pytest.mark.parametrize("how", ["delete", "halve", 0.0, 0.01, 1.0])
@pytest.mark.parametrize(("name", "running"), [("marker", False), ("marker", True), ("log", True)])
def test_what_can_be_written_again_is(name, running, how, original, tmp_path):
    _, model, _, image = original
    folder = restored(tmp_path / "store", image)
    store = opened(folder) if running else None
    os.truncate(folder / name, len(image[name]))
    spoil(folder / name, how)
    store = store or opened(folder)
    store.scrub()
    assert files.read_file(folder / "marker") is not None
    assert contents(opened(folder)) == expected(model)


def test_another_format_or_number_of_shards_is_refused(tmp_path, monkeypatch):
    opened(tmp_path).close()
    with pytest.raises(CannotStart, match="shard bits"):
        LocalStore(tmp_path, SHARD_BITS + 1)
    monkeypatch.setattr(files, "SIGNATURE", b"ATLAS000")
    with pytest.raises(CannotStart, match="format"):
        opened(tmp_path)


def test_a_short_read_is_not_damage(original, monkeypatch):
    """Linux reads under 2 GB in one call, and neighbouring blocks of long literals can be more."""
    store, _, terms, _ = original
    whole, pread = store.snapshot().every_term(terms.ids), os.pread
    monkeypatch.setattr(os, "pread", lambda descriptor, size, at: pread(descriptor, min(size, 16), at))
    assert store.snapshot().every_term(terms.ids).as_list() == whole.as_list()
    assert not store.damaged
