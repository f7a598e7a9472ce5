"""Checking a store's files against their checksums, to find damage before a read does."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import suppress

from atlas.errors import Damaged
from atlas.storage.catalog import Catalog
from atlas.storage.segment import Segment

log = logging.getLogger(__name__)


def checks(catalog: Catalog) -> Iterator[int]:
    """One pass over the files, which gives the bytes that each step has checked.

    It holds no segment between steps, so that a paused pass keeps no deleted file on the disk.
    """
    yield check_log(catalog)
    done: set[int] = set()
    # Segments that compaction makes in the meantime are checked too, but only for so long.
    for _ in range(3):
        for number in sorted({segment.name.number for segment in catalog.state.closed.segments} - done):
            done.add(number)
            block: int | None = -1
            while block is not None:
                block, size = _check_some(catalog, number, block)
                yield size


def check_log(catalog: Catalog) -> int:
    """Test the log's checksums. A damaged log is written again from memory, which has all that it had."""
    with catalog.lock:
        size = catalog.log.size
        if not catalog.is_closed and not catalog.log.is_sound():
            log.error("the log in %s is damaged or missing, and is written again", catalog.home.folder)
            with suppress(OSError):
                catalog.checkpoint()
                catalog.log.sync()
                catalog.log_repairs += 1
    return size


def _check_some(catalog: Catalog, number: int, first: int) -> tuple[int | None, int]:
    """Check blocks from `first` on, where -1 is the file and its index. Returns the next, and the bytes."""
    with catalog.lock:
        segment = _segment(catalog, number)
        if segment is None or not segment.readable:
            return None, 0
        # Under the lock the state has the segment, so its file must be there.
        size = segment.check_file() if first < 0 else 0
    stop = min(first + 64, segment.blocks)
    for block in range(first, stop):
        with suppress(Damaged):
            size += segment.check_index() if block < 0 else 4 + len(segment.block(block))
    return stop if stop < segment.blocks else None, size


def _segment(catalog: Catalog, number: int) -> Segment | None:
    return next((each for each in catalog.state.closed.segments if each.name.number == number), None)
