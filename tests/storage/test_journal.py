"""The journal against a list, under crashes, failing disks and damage."""

import os
import shutil
from contextlib import suppress
from itertools import count
from random import Random

import pytest

from atlas.errors import DiskFull
from atlas.storage.journal import Journal
from tests.storage.disks import CrashingDisk, failing_at, files_of, flip, full_disk, intercepted, restored


def opened(folder, sync=False):
    return Journal(folder, sync=sync, file_bytes=150)


def state(journal):
    return journal.header, journal.load()


def operation(random, turn, header, items):
    """A method's name and arguments, and the header and items after it."""
    kind, key = random.random(), random.choice([0, *(key for key, _ in items)])
    if kind < 0.6:
        new = [(10 * turn + at, random.randbytes(30)) for at in range(random.randint(1, 3))]
        return "append", [new], (header, items + new)
    if kind < 0.7:
        return "truncate_after", [key], (header, [item for item in items if item[0] <= key])
    if kind < 0.85:
        return "drop_through", [key, b"%d" % turn], (b"%d" % turn, [item for item in items if item[0] > key])
    return ("purge", [], (header, items)) if kind < 0.95 else ("reset", [b"reset"], (b"reset", []))


@pytest.mark.parametrize("seed", range(3))
def test_a_crash_leaves_the_journal_before_or_after_an_operation(seed, tmp_path):
    (folder := tmp_path / "journal").mkdir()
    random, disk, states = Random(seed), CrashingDisk(folder), [(None, [])]
    disk.label = 0, 0
    with intercepted(disk):
        journal = opened(folder, sync=True)
        for turn in range(1, 30):
            name, arguments, after = operation(random, turn, *states[-1])
            states.append(after)
            disk.label = turn - 1, turn
            getattr(journal, name)(*arguments)
            disk.label = turn, turn
            disk.note()
            if turn % 9 == 0:
                journal.close()
                journal = opened(folder, sync=True)
            assert state(journal) == after
    disk.close()
    for image, (_, latest), (earliest, _) in disk.images.values():
        recovered = opened(copy := restored(tmp_path / "copy", image))
        header, items = state(recovered)
        assert not recovered.damaged
        assert (header, items) in states[earliest:]
        assert (header, items) in states[: latest + 1]
        recovered.append([(999, b"later")])
        assert state(opened(copy)) == (header, [*items, (999, b"later")])
        shutil.rmtree(copy)


def test_an_append_that_fails_adds_nothing(tmp_path):
    for number in count(1):
        journal, items = opened(folder := tmp_path / str(number), sync=True), []
        with intercepted(handler := failing_at(number)):
            for key in range(0, 12, 2):
                with suppress(DiskFull):
                    journal.append(new := [(key, b"x" * 40), (key + 1, b"y")])
                    items += new
        assert len(items) >= 10
        assert journal.load() == items
        assert not (reopened := opened(folder)).damaged
        assert reopened.load() == items
        if handler.calls < number:
            break


@pytest.mark.parametrize("how", ["flip", "cut", "delete"])
def test_damage_to_any_file_is_reported_until_the_next_write(how, tmp_path):
    journal, items = opened(tmp_path / "sound"), [(key, b"%040d" % key) for key in range(8)]
    for item in items:
        journal.append([item])
    journal.close()
    image = files_of(tmp_path / "sound")
    assert len(image) > 3
    for name, data in image.items():
        folder = restored(tmp_path / name, image)
        running = opened(folder)
        assert running.verify()
        if how == "flip":
            flip(folder / name, len(data) - 3)
        elif how == "cut":
            os.truncate(folder / name, len(data) - 1)
        else:
            (folder / name).unlink()
        assert not running.verify()
        opened(folder).close()
        journal = opened(folder)
        assert journal.damaged
        sound = journal.load()
        assert sound == items[: len(sound)] != items
        journal.append([(50, b"new")])
        journal = opened(folder)
        assert not journal.damaged
        assert journal.load() == [*sound, (50, b"new")]


def test_forgotten_items_leave_the_disk(tmp_path):
    journal = opened(tmp_path)
    for key in range(20):
        journal.append([(key, b"<item %d>" % key * 5)])
    journal.truncate_after(18)
    journal.drop_through(16, b"header")
    assert b"<item 3>" not in b"".join(files_of(tmp_path).values())
    journal.close()
    opened(tmp_path).purge()
    data = b"".join(files_of(tmp_path).values())
    assert [key for key in range(20) if b"<item %d>" % key in data] == [17, 18]
    with pytest.raises(ValueError, match="must increase"):
        opened(tmp_path).append([(18, b"again")])


def test_after_a_crash_a_lost_end_is_told_from_a_torn_one(tmp_path):
    journal = Journal(tmp_path / "journal", sync=False)
    for key in range(3):
        journal.append([(key, b"an item")])
    image = files_of(tmp_path / "journal")
    (name,) = (name for name in image if name.endswith(".log"))
    end = len(image[name].rstrip(b"\0"))

    def after(content):
        shutil.rmtree(tmp_path / "copy", ignore_errors=True)
        return Journal(restored(tmp_path / "copy", image | {name: content}), sync=False)

    for at in range(9, end):
        assert after(image[name][:at]).may_be_short
        assert not after(image[name][:at].ljust(len(image[name]), b"\0")).may_be_short
    assert after(image[name].replace(b"\x02\xc4\x07an", b"\x02\xc4\x07in")).may_be_short
    assert not after(image[name]).may_be_short
    journal.close()
    assert not Journal(tmp_path / "journal").may_be_short


@pytest.mark.parametrize("is_closed", [False, True])
@pytest.mark.parametrize("file_bytes", [150, 1 << 20])
def test_a_full_disk_does_not_make_the_journal_look_cut(tmp_path, is_closed, file_bytes):
    for size in range(900, 940):
        journal = Journal(folder := tmp_path / str(size), sync=False, file_bytes=file_bytes)
        journal.append(items := [(0, b"first")])
        with intercepted(full_disk):
            with pytest.raises(DiskFull):
                for key in count(1):
                    journal.append([(key, b"x" * size)])
                    items.append((key, b"x" * size))
            if is_closed:
                journal.close()
        again = Journal(folder, sync=False)
        assert not again.may_be_short
        assert again.load() == items
