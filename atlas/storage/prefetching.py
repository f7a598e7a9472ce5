"""Reading a small store into its cache while the node is idle, so that first reads are fast too."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from weakref import WeakKeyDictionary

from atlas.errors import Damaged
from atlas.storage.segment import Segment
from atlas.storage.state import Part, StoreState, sources_of

_BLOCKS_A_STEP = 200
# Decoded blocks take about four times their room on disk, and should fill half the cache at most.
_CACHE_BYTES_A_DISK_BYTE = 8


class Prefetcher:
    """Reads each segment once. It holds none between steps, so that a deleted file can leave the disk."""

    def __init__(self, cache_bytes: int) -> None:
        self._max_disk_bytes = cache_bytes // _CACHE_BYTES_A_DISK_BYTE
        self._blocks_read: WeakKeyDictionary[Segment, int] = WeakKeyDictionary()

    def step(self, state: StoreState) -> bool:
        """Read a few more blocks, and say whether there were any."""
        if sum(segment.name.size for segment in state.closed.segments) > self._max_disk_bytes:
            return False
        for part in state.closed.committed:
            segment = part.container
            if isinstance(segment, Segment) and (done := self._blocks_read.get(segment, 0)) < segment.blocks:
                self._blocks_read[segment] = done + _BLOCKS_A_STEP
                with suppress(Damaged):  # the segment has noted it
                    for read in islice(_reads(part, segment, state.shard_bits), done, done + _BLOCKS_A_STEP):
                        read()
                return True
        return False


def _reads(part: Part, segment: Segment, shard_bits: int) -> Iterator[Callable[[], object]]:
    for table in segment.tables:
        for source in sources_of([part], table, shard_bits)[0]:
            yield from (partial(source.raw, block) for block in range(len(source.fences)))
    yield from segment.term_reads()
