"""What the founder of a network fixes and every joiner learns."""

from __future__ import annotations

from dataclasses import dataclass

# Each node has its own setting, and the commit log keeps the longest history that any asks for.
DEFAULT_HISTORY_SECONDS = 600.0


@dataclass(frozen=True, slots=True)
class NetworkSettings:
    replicas: int = 3
    keys: int = 3  # or 7
    shard_bits: int = 8  # 2 to 12
    numeric_domain: tuple[float, float] | None = None
    repair_after: float = 60.0
    salt: bytes = b""  # random at founding: it tells networks apart, and salts owners

    @property
    def shard_count(self) -> int:
        return 1 << self.shard_bits
