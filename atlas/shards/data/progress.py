"""The version that each of a node's shards has reached."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping


class ShardProgress:
    """An immutable map from shards to versions.

    Nearly always they are all at one, so it keeps them in groups.
    """

    __slots__ = ("groups",)

    def __init__(self, groups: Mapping[int, Iterable[int]]) -> None:
        sets = ((version, frozenset(shards)) for version, shards in groups.items())
        self.groups = {version: shards for version, shards in sets if shards}

    @property
    def shards(self) -> frozenset[int]:
        return self.at_least(0)

    def of(self, shard: int) -> int:
        """The version that a shard has reached, or 0 if it is not here."""
        for version, shards in self.groups.items():
            if shard in shards:
                return version
        return 0

    def at_least(self, version: int) -> frozenset[int]:
        reached = [shards for at, shards in self.groups.items() if at >= version]
        return reached[0] if len(reached) == 1 else frozenset().union(*reached)

    def before(self, version: int) -> frozenset[int]:
        return frozenset().union(*[shards for at, shards in self.groups.items() if at < version])

    def moved(self, shards: Collection[int], version: int) -> ShardProgress:
        if len(self.groups) == 1 and shards is next(iter(self.groups.values())):
            return ShardProgress({version: shards})
        groups = self.without(shards).groups
        groups[version] = groups[version].union(shards) if version in groups else frozenset(shards)
        return ShardProgress(groups)

    def without(self, shards: Collection[int]) -> ShardProgress:
        return ShardProgress({version: kept.difference(shards) for version, kept in self.groups.items()})

    def listed(self) -> dict[int, list[int]]:
        """What the constructor takes, in a form that msgpack carries."""
        return {version: list(shards) for version, shards in self.groups.items()}
