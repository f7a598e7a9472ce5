"""The leader's decision on how much of the history may be forgotten."""

from __future__ import annotations

from atlas.overlay.peers import NodeId
from atlas.shards.log.commit_log import CommitLog
from atlas.shards.log.messages import ReportNeeds
from atlas.shards.runtime import Runtime

REPORT_SECONDS = 1.0
# Time for a request that has just been given a version to be in its node's next report.
GRACE_SECONDS = 2.5 * REPORT_SECONDS
_REPORT_LASTS_SECONDS = 10.0


class Retention:
    """Finds the records that may go.

    One stays while it is recent, a node needs it, or a shard lacks it on a majority.
    """

    def __init__(self, log: CommitLog, shard_count: int, runtime: Runtime) -> None:
        self._log = log
        self._now = runtime.now
        self._settled = [0] * shard_count
        self._reports: dict[NodeId, tuple[float, ReportNeeds]] = {}
        # A new leader has yet to hear what the nodes need.
        self._pins: list[tuple[float, int]] = [(runtime.now() + GRACE_SECONDS, 0)]

    def note(self, node: NodeId, needs: ReportNeeds) -> None:
        self._reports[node] = self._now() + _REPORT_LASTS_SECONDS, needs
        for version, shards in needs.settled.items():
            for shard in shards:
                self._settled[shard] = max(self._settled[shard], version)

    def pin(self, version: int) -> None:
        """Keep an old version that is about to be read, until its reader's node reports it."""
        self._pins.append((self._now() + GRACE_SECONDS, version))

    def forgettable(self) -> int:
        now = self._now()
        self._pins = [pin for pin in self._pins if pin[0] > now]
        self._reports = {node: report for node, report in self._reports.items() if report[0] > now}
        reports = [needs for _, needs in self._reports.values()]
        if not reports or self._log.closing:
            return 0
        return min(
            self._log.latest_before(max(GRACE_SECONDS, *(needs.history_seconds for needs in reports))),
            *self._settled,
            *(version for _, version in self._pins),
            *(needs.oldest_needed for needs in reports if needs.oldest_needed is not None),
        )
