"""Asking how two resources are related."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

from atlas.client.calls import Iris
from atlas.client.request import Request, read_json
from atlas.rdf.terms import Term, iri

if TYPE_CHECKING:
    from rdflib.term import Identifier

Step: TypeAlias = "tuple[Identifier, ...]"


@dataclass(frozen=True, slots=True)
class Paths:
    """Iterating gives each path, shortest first, as a list of (s, p, o) statements of rdflib terms."""

    count: int
    complete: bool  # whether every path was counted
    explain: dict[str, Any] | None
    paths: list[list[dict[str, str]]]  # as the node sent them

    def __iter__(self) -> Iterator[list[Step]]:
        from atlas.client.terms import to_rdflib

        for path in self.paths:
            yield [tuple(to_rdflib(_term(step[place])) for place in "spo") for step in path]

    def __len__(self) -> int:
        return len(self.paths)


def paths(
    start: str,
    end: str,
    *,
    max_length: int | None = None,
    limit: int | None = None,
    count: bool = False,
    directed: bool = False,
    include: Iris = None,
    exclude: Iris = None,
    graph: Iris = None,
    algorithm: str | None = None,
    timeout: float | None = None,
    explain: bool = False,
) -> Request[Paths]:
    """The simple paths between two resources. With `count`, all are counted and none is listed."""
    ends = {"from": start, "to": end, "max_length": max_length, "limit": limit, "count": count}
    edges = {"directed": directed, "include": include, "exclude": exclude, "graph": graph}
    how = {"algorithm": algorithm, "timeout": timeout, "explain": explain}
    return Request("GET", "/paths", _read, {**ends, **edges, **how}, {"Accept": "application/json"})


def _read(content_type: str, body: bytes) -> Paths:
    reply = read_json(content_type, body)
    return Paths(reply["count"], reply["complete"], reply.get("explain"), reply.get("paths", []))


def _term(name: str) -> Term:
    return name if name.startswith("_:") else iri(name)
