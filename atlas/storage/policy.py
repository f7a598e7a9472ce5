"""Which parts are worth merging. These are pure functions of a state; `maintenance` does the work."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from atlas.storage.entries import LAST_VERSION
from atlas.storage.memtable import Memtable
from atlas.storage.schema import STORED
from atlas.storage.segment import Segment
from atlas.storage.state import Part, StoreState

# While writes go on, so many segments of like size are merged. Large ones wait for more company, so that
# a long load rewrites its data only a few times, unless reads have too many segments to look at.
_FAN_IN, _LARGE_FAN_IN = 4, 8
_LARGE_BYTES = 4 << 20
_MANY_SEGMENTS = 24
# When idle, a segment is rewritten to absorb others that are this many times smaller.
_IDLE_RATIO = 32
# Rewriting less than this costs too little to put off.
SMALL_BYTES = 1 << 20


@dataclass(frozen=True, slots=True)
class Garbage:
    """What merging all the committed segments would free."""

    exists: bool
    share: float
    # The bytes of those segments.
    size: int


def memory_weight(parts: Iterable[Part]) -> int:
    return sum([part.container.weight for part in parts if isinstance(part.container, Memtable)])


def bytes_of(part: Part) -> int:
    """About how much of a file a part on disk takes."""
    segment = part.container
    assert isinstance(segment, Segment)
    return segment.name.size * part.shards.bit_count() // segment.shards.bit_count()


def sound_segments(state: StoreState) -> dict[bytes | None, list[Part]]:
    """The parts on disk with no damage, by transaction. The committed ones are under None."""
    groups: dict[bytes | None, list[Part]] = {}
    for part in state.closed.all:
        if isinstance(part.container, Segment) and not part.lost:
            groups.setdefault(part.transaction, []).append(part)
    return groups


def tier_to_merge(parts: Sequence[Part], idle: bool) -> list[Part]:
    """Size-tiered compaction: the smallest parts, as far up as merging them is worth its cost."""
    ordered = sorted(parts, key=bytes_of, reverse=True)
    smaller = sum(map(bytes_of, ordered))
    for at, part in enumerate(ordered[:-1]):
        size = bytes_of(part)
        smaller -= size
        if idle and (size <= _IDLE_RATIO * smaller or size < SMALL_BYTES):
            return ordered[at:]
        fan_in = _FAN_IN if size < _LARGE_BYTES or len(ordered) > _MANY_SEGMENTS else _LARGE_FAN_IN
        if len(ordered) - at >= fan_in and size * (fan_in - 2) <= 2 * smaller:
            return ordered[at:]
    return []


def oldest_outside(state: StoreState, parts: Sequence[Part]) -> int:
    """The lowest version of any committed entry that is not in the `parts`."""
    inside: dict[Segment | Memtable, int] = {}
    for part in parts:
        inside[part.container] = inside.get(part.container, 0) | part.shards
    others = [
        part.oldest
        for part in state.parts()
        if part.transaction is None and part.shards & ~inside.get(part.container, 0)
    ]
    return min(others, default=LAST_VERSION + 1)


def garbage_of(state: StoreState, horizon: int) -> Garbage:
    parts = sound_segments(state).get(None, [])
    in_memory = [part for part in state.in_memory() if part.transaction is None]
    # A removal must stay while a damaged segment may have what it removes.
    horizon = min(horizon, oldest_outside(state, [*parts, *in_memory]) - 1)
    used: dict[Segment | Memtable, int] = {}
    for part in state.closed.all:
        used[part.container] = used.get(part.container, 0) | part.shards
    entries, spent = 0, 0.0
    for segment in {part.container: None for part in parts}:
        assert isinstance(segment, Segment)
        entries += segment.entries
        if used[segment] != segment.shards:
            dropped = Part(segment, segment.shards & ~used[segment], None)
            spent += int(dropped.counts(None, state.shard_bits)[STORED].sum())
    for part in parts:
        segment = part.container
        assert isinstance(segment, Segment)
        ripe = sum(count for version, count in segment.garbage if (part.version or version) <= horizon)
        spent += ripe * part.shards.bit_count() / segment.shards.bit_count()
    exists = spent > 0 or any(
        isinstance(part.container, Memtable) and max(part.version, part.container.oldest_removal) <= horizon
        for part in in_memory
    )
    return Garbage(exists, min(spent / max(entries, 1), 1.0), sum(map(bytes_of, parts)))
