"""What a search across knowledgebases did, for `explain`."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from atlas.overlay.peers import Contact
from atlas.paths.borders.index import Borders
from atlas.paths.borders.messages import InnerBorders
from atlas.paths.borders.plan import AN_END, SubqueryBatch

# Subqueries grow with the square of the borders, so each batch lists only this many, and counts all.
SAMPLE = 100


@dataclass(slots=True)
class SearchTrace:
    """Collects the groups, borders and subqueries of one search as it runs."""

    superpeers: dict[int, Contact]  # by group
    peers: dict[int, Contact]  # by graph
    outer: Borders
    # By group, for those that are crossed.
    groups: dict[int, tuple[SubqueryBatch, InnerBorders | None]] = field(default_factory=dict)
    subqueries: dict[int, SubqueryBatch] = field(default_factory=dict)  # by graph
    returned: dict[int, int] = field(default_factory=dict)  # statements, by graph

    def report(self, names: Mapping[int, str], named_groups: Mapping[int, str]) -> dict[str, Any]:
        """The explanation as JSON. `names` has each graph's name. A nameless group shows its number."""
        sharing = defaultdict(list)
        for number, frontage in zip(self.superpeers, self.outer.frontages, strict=True):
            for border in frontage.borders.tolist():
                sharing[border].append(named_groups.get(number, number))
        borders: list[dict[str, Any]] = [
            {"name": f"b{border}", "groups": sharing[border], "resources": size}
            for border, size in enumerate(self.outer.sizes.tolist())
        ]
        groups, knowledgebases = [], []
        for (number, node), frontage in zip(self.superpeers.items(), self.outer.frontages, strict=True):
            shown = named_groups.get(number, number)
            prefix = f"{shown}." if number in named_groups else f"g{number}."
            group: dict[str, Any] = {"group": shown, "super_peer": node.address, "subqueries": []}
            groups.append(group)
            if number not in self.groups:
                continue
            batch, inner = self.groups[number]
            assert inner, "a search that is explained asks for its borders"
            group["subqueries"] = _subqueries(batch.sample, "b")
            holders = defaultdict(list)
            for graph, own in inner.by_graph.items():
                for border in own.tolist():
                    holders[border].append(names[graph])
                if graph in self.subqueries:
                    knowledgebases.append(self._knowledgebase(graph, names[graph], shown, prefix))
            borders += [
                {
                    "name": f"{prefix}{border}",
                    "knowledgebases": holders[border],
                    "part_of": f"b{frontage.borders[part]}" if part >= 0 else None,
                    "resources": size,
                }
                for border, (size, part) in enumerate(
                    zip(inner.sizes.tolist(), inner.outer.tolist(), strict=True)
                )
            ]
        skipped = sorted(names[graph] for graph in self.peers if graph not in self.subqueries)
        return {"borders": borders, "groups": groups, "knowledgebases": knowledgebases, "skipped": skipped}

    def _knowledgebase(self, graph: int, name: str, group: int | str, prefix: str) -> dict[str, Any]:
        batch = self.subqueries[graph]
        return {
            "graph": name,
            "group": group,
            "peer": self.peers[graph].address,
            "subquery_count": batch.count,
            "subqueries": _subqueries(batch.sample, prefix),
            "statements_returned": self.returned[graph],
        }


def _subqueries(sample: list[list[int]], prefix: str) -> list[dict[str, Any]]:
    return [
        {
            "from": "start" if tail == AN_END else f"{prefix}{tail}",
            "to": "end" if head == AN_END else f"{prefix}{head}",
            "hops": hops,
        }
        for tail, head, hops in sample
    ]
