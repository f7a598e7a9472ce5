"""What must hold inside the nodes. These checks find a fault long before a client could happen on it."""

from atlas.shards.log.records import RecordKind
from atlas.storage.entries import OWNER, G, Index, O, P, S
from tests.support.history import BrokenPromise

INDEXES = (Index.SUBJECT, Index.PREDICATE, Index.OBJECT)


class Invariants:
    def __init__(self, network):
        self.violations = []
        self.lists = {}  # every list that any node has believed, by shard and epoch
        self.committed = {}  # every record that any node has taken for committed, by version
        self._network = network

    def watch(self, process):
        ledger, log, name = process.shards.ledger, process.shards.log, process.machine.name
        seen = log.committed

        def compare_lists(shards):
            for shard in shards:
                # A recovery lets an empty list stand for one that no survivor knows.
                if not (holders := ledger.lists.get(shard)) or not holders.members:
                    continue
                if self.lists.setdefault(shard, {}).setdefault(holders.epoch, holders) != holders:
                    self.violations.append(f"shard {shard} has two lists of epoch {holders.epoch}")

        def compare_records():
            nonlocal seen
            for record in log.between(seen, log.committed):
                if self.committed.setdefault(record.version, record) != record:
                    self.violations.append(f"{name} has committed another record as version {record.version}")
            seen = log.committed

        ledger.on_change.append(compare_lists)
        log.on_commit.append(compare_records)

    def check_acknowledged(self, version):
        """No node would give out an earlier version as the latest, even one that wakes at this instant."""
        for machine in self._network.running:
            leader, log = machine.shards.leadership.leader, machine.shards.log
            if leader and leader.is_ready and not log.closing and log.committed < version:
                raise BrokenPromise(f"{machine} leads the log without the acknowledged version {version}")

    def has_leftovers(self):
        """Whether some node has staged parts, entries of another's shard, or commits still to apply."""
        latest = max(
            (version for version, each in self.committed.items() if each.kind != RecordKind.ABORT), default=0
        )
        for machine in self._network.running:
            shards, held = machine.shards, set(machine.ledger.data_shards(machine.ledger.held))
            with machine.process.store.snapshot() as snapshot:
                if (
                    snapshot.transactions()
                    or any(snapshot.records(b"staged/"))
                    or shards.staging.transactions
                ):
                    return f"{machine} keeps staged parts"
                if strays := set(snapshot.stored().nonzero()[0].tolist()) - held - machine.ledger.incoming:
                    return f"{machine} keeps the shards {strays}, which it does not hold"
            if behind := held - shards.applier.progress.at_least(latest):
                return f"{machine} has not brought the shards {behind} to version {latest}"
        return None

    def check_copies(self):
        """All copies are the same, with their texts, and so are all indexes. Returns their claims."""
        network, by_index = self._network, {}
        for index in (*INDEXES, Index.NUMBER):
            by_index[index] = set()
            for shard in range(network.settings.shard_count):
                first, *others = (stored(machine, index, [shard]) for machine in network.holders(shard))
                for other in others:
                    if other != first:
                        raise BrokenPromise(f"copies of shard {shard} differ in {sorted(first ^ other)[:5]}")
                by_index[index] |= first
        claims = by_index[Index.SUBJECT]
        for index, found in by_index.items():
            due = {each for each in claims if index != Index.NUMBER or each[2].endswith("#integer>")}
            if found != due:
                raise BrokenPromise(
                    f"the indexes SUBJECT and {index.name} differ in {sorted(found ^ due)[:5]}"
                )
        return claims


def stored(machine, index, shards):
    """The live claims in a machine's store: the texts of subject, predicate and object, graph and owner."""
    with machine.process.store.snapshot() as snapshot:
        rows = [
            row
            for found in snapshot.table(index).scan(snapshot.key_ranges(shards))
            for row in zip(*(found.column(field).tolist() for field in (S, P, O, G, OWNER)), strict=True)
        ]
        ids = sorted({each for row in rows for each in row[:3]})
        texts = snapshot.dictionary().texts(ids)
    if len(texts) < len(ids):
        raise BrokenPromise(f"{machine} lacks the text of a term in its entries")
    return {(texts[s], texts[p], texts[o], graph, owner) for s, p, o, graph, owner in rows}
