"""A store's folder and settings, which all its files share."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from atlas.storage.cache import BlockCache

SUFFIX = ".segment"


@dataclass(frozen=True, slots=True)
class Sizes:
    """The sizes that shape a store. Tests shrink them; files do not depend on them to be read."""

    block_entries: int = 1_024
    text_block_bytes: int = 4_096
    page_ids: int = 512
    # A table with more distinct first fields than this has no filter.
    filter_keys: int = 400_000
    # A batch of this weight is written as a segment. An entry weighs 1, and so do 256 bytes of text.
    large_batch: int = 8_192
    # The memory tables are flushed at this weight.
    memory_entries: int = 32_768
    log_bytes: int = 8 << 20
    cache_bytes: int = 512 << 20
    # Compaction holds this many ids in memory, and spills the others to a file.
    spill_ids: int = 4_000_000


@dataclass(frozen=True, slots=True)
class Home:
    folder: Path
    shard_bits: int
    sync: bool
    sizes: Sizes
    cache: BlockCache

    def segment_path(self, number: int) -> Path:
        return self.folder / f"{number:08d}{SUFFIX}"
