"""What a request reads: one version, and perhaps the staged changes of its own transaction."""

from __future__ import annotations

from dataclasses import dataclass, field

from atlas.overlay.messages import wire


@wire
@dataclass(frozen=True, slots=True)
class View:
    version: int
    transaction: bytes | None = None
    part_counts: dict[int, int] = field(default_factory=dict)  # how many parts it has staged in each shard
