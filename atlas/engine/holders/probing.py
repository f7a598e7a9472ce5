"""Reading a few statements by their keys, as lists: from this node, or in one call to each holder."""

from __future__ import annotations

from collections.abc import Sequence

from atlas.engine.chains.matching import visible
from atlas.engine.holders import read_sets
from atlas.engine.holders.client import ShardClient
from atlas.engine.holders.messages import ProbeKeys
from atlas.engine.source import PROBE_FIELDS, Probed, Scope
from atlas.engine.trace import Trace
from atlas.errors import Damaged
from atlas.overlay.messages import serve
from atlas.overlay.peers import Contact
from atlas.rdf.columns import SYSTEM_GRAPH
from atlas.shards.access import NotServing, ShardAccess
from atlas.shards.keys import predicate_keys
from atlas.shards.view import View
from atlas.storage.entries import G, Index
from atlas.storage.listing import Lister
from atlas.storage.snapshot import Snapshot

Prefix = tuple[int, ...]


class ShardProber:
    """The `Prober` of one request.

    It reads this node's store if that has every shard, and otherwise asks holders.
    """

    def __init__(self, client: ShardClient, trace: Trace | None) -> None:
        self.trace = trace
        if trace:
            trace.me = client.shards.peers.me
        self.notes_reads = client.point.transaction is not None
        self._client = client
        # While this node has every shard, one snapshot serves all the probes of a view.
        self._view: View | None = None
        self._snapshot: Snapshot | None = None

    @property
    def is_spread(self) -> bool:
        return self._snapshot is None

    async def probe(
        self, index: Index, prefixes: Sequence[Prefix], scope: Scope, at_most: int
    ) -> Probed | None:
        client = self._client
        if self.notes_reads or self._view is None:
            await client.prepare(lambda: read_sets.of_prefixes(PROBE_FIELDS[index], prefixes, scope))
        try:
            if client.view is not self._view:
                self._view, self._snapshot = client.view, None
                if client.shards.serves(client.view):
                    self._snapshot = client.shards.read_now(client.view, None)
            if self._snapshot:
                return _read(self._snapshot, index, prefixes, scope, at_most)
        except (NotServing, Damaged):
            self._snapshot = None
        # A predicate's statements lie in several shards, which a chain reads side by side.
        return None if index is Index.PREDICATE else await self._ask(index, prefixes, scope, at_most)

    async def _ask(
        self, index: Index, prefixes: Sequence[Prefix], scope: Scope, at_most: int
    ) -> Probed | None:
        client, graphs = self._client, None if scope.graphs is None else list(scope.graphs)
        numbers: dict[int, list[int]] = {}
        for number, prefix in enumerate(prefixes):
            numbers.setdefault(client.shards.scheme.shard(prefix[0]), []).append(number)

        def request(held: list[int]) -> ProbeKeys:
            own = [number for shard in held for number in numbers[shard]]
            keys = tuple([prefixes[number] for number in own])
            return ProbeKeys(client.view, held, index, own, keys, graphs, scope.variable, at_most)

        replies = await client.holders(numbers, request)
        found = [reply for reply in replies if reply is not None]
        if len(found) < len(replies) or sum(len(reply[1]) for reply in found) > at_most:
            return None
        if self.trace:
            self.trace.note_holders([reply[0] for reply in found], len(numbers))
        entries = [entry for _, origins, columns in found for entry in zip(origins, *columns, strict=True)]
        entries.sort()
        origins, *columns = ([entry[at] for entry in entries] for at in range(1 + len(found[0][2])))
        return origins, columns


def serve_probes(shards: ShardAccess) -> None:
    async def answer(_: Contact, request: ProbeKeys) -> tuple[Contact, list[int], list[list[int]]] | None:
        scope = Scope(None if request.graphs is None else frozenset(request.graphs), request.graph_variable)
        with await shards.read(request.view, request.shards) as snapshot:
            found = _read(snapshot, Index(request.index), request.prefixes, scope, request.at_most)
        return (
            None if found is None else (shards.peers.me, [request.numbers[at] for at in found[0]], found[1])
        )

    serve(shards.peers, ProbeKeys, answer)


def _read(
    snapshot: Snapshot, index: Index, prefixes: Sequence[Prefix], scope: Scope, at_most: int
) -> Probed | None:
    fields, table = PROBE_FIELDS[index][len(prefixes[0]) :], snapshot.table(index)
    keys = (
        [(key,) for (own,) in prefixes for key in predicate_keys(own)]
        if index is Index.PREDICATE
        else prefixes
    )
    if scope.variable is None:
        sees = SYSTEM_GRAPH.__ne__ if scope.graphs is None else scope.graphs.__contains__
        if not fields and len(keys) > 2 and len({key[:2] for key in keys}) == 1:
            there = Lister(table, sees).completing(keys[0][:2], [key[2] for key in keys])
            return [number for number, key in enumerate(keys) if key[2] in there], []
        found = Lister(table, sees).starting(keys, fields, at_most)
    else:
        found = [], [[] for _ in range(len(fields) + 1)]
        for number, key in enumerate(keys):
            for selection in table.scan([(key, key)], at_most + 1):
                if (at_most := at_most - selection.length) < 0:
                    return None
                seen = visible(selection, scope)
                found[0].extend([number] * seen.length)
                for column, field in zip(found[1], (*fields, G), strict=True):
                    column += seen.column(field).tolist()
    if found is None or keys is prefixes:
        return found
    parts = len(keys) // len(prefixes)
    return [0] * len(found[0]) if len(prefixes) == 1 else [number // parts for number in found[0]], found[1]
