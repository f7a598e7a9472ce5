"""Asking how two resources are related."""

from __future__ import annotations

import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeAlias

from atlas.client.calls import At, Iris
from atlas.client.request import HttpRequest, Versioned, read_json
from atlas.client.results import ACCEPT, Result, read_result
from atlas.errors import BadInput
from atlas.rdf import formats
from atlas.rdf.terms import Term, iri

if TYPE_CHECKING:
    from rdflib.term import Node

PathLink: TypeAlias = "tuple[Node, ...]"
SentPath: TypeAlias = list[dict[str, str]]

_NO_LIMIT = 10**17


@dataclass(frozen=True, slots=True)
class Paths(Versioned):
    """The paths between two resources, shortest first, each a list of (s, p, o) of rdflib terms.

    Example:
        for path in store.paths("http://example.org/a", "http://example.org/b", max_length=3):
            print(len(path), path)
    """

    count: int
    complete: bool  # False if the search stopped at the limit
    explain: dict[str, Any] | None
    paths: list[SentPath]
    left_out: tuple[str, ...] = ()  # where there is no path, the predicates that were not followed
    version: int | None = field(default=None, compare=False, repr=False)

    def __iter__(self) -> Iterator[list[PathLink]]:
        return map(as_steps, self.paths)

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
    layer: str | None = None,
    include: Iris = None,
    exclude: Iris = None,
    graph: Iris = None,
    algorithm: str | None = None,
    timeout: float | None = None,
    explain: bool = False,
    at: At = None,
) -> HttpRequest[Paths]:
    """The simple paths between two resources. With `count`, all are counted and none is listed."""
    ends = {"from": start, "to": end, "max_length": max_length, "limit": limit, "count": count}
    edges = {"directed": directed, "layer": layer, "include": include, "exclude": exclude, "graph": graph}
    how = {"algorithm": algorithm, "timeout": timeout, "explain": explain, "at": at}
    return HttpRequest("GET", "/paths", _read, {**ends, **edges, **how}, {"Accept": "application/json"})


def streamed(start: str, end: str, *, limit: int | None = None, **options: Any) -> HttpRequest[Paths]:
    return paths(start, end, limit=_NO_LIMIT if limit is None else limit, **options)


def subgraph(start: str, end: str, **options: Any) -> HttpRequest[Result]:
    """The statements that are on any path between two resources. It takes the options of `paths`."""
    if options.get("count") or options.get("explain"):
        raise BadInput("a subgraph is made of statements, so it cannot be combined with count or explain")
    asked = paths(start, end, **options)
    return HttpRequest("GET", "/paths", read_result, asked.options, {"Accept": formats.N_TRIPLES.media_type})


def neighbours(
    resource: str | None = None,
    *,
    property: str | None = None,
    graph: Iris = None,
    timeout: float | None = None,
    at: At = None,
) -> HttpRequest[Result]:
    """Rows s, p, o: the statements around a resource, or with a property, from the node's path image."""
    options = {"resource": resource, "property": property, "graph": graph, "timeout": timeout, "at": at}
    return HttpRequest("GET", "/neighbours", read_result, options, {"Accept": ACCEPT})


class PathReader:
    """Reads an answer as it arrives, which the node allows by giving each path a line."""

    def __init__(self) -> None:
        self.summary: dict[str, Any] = {}
        self._unended = b""

    def feed(self, chunk: bytes) -> list[SentPath]:
        *lines, self._unended = (self._unended + chunk).split(b"\n")
        if lines and lines[-1].startswith(b"],"):
            self.summary = json.loads(b"{" + lines.pop()[2:])
        return [json.loads(line.rstrip(b",")) for line in lines if line.startswith(b"[")]


def as_steps(path: SentPath) -> list[PathLink]:
    from atlas.client.terms import to_rdflib

    return [tuple(to_rdflib(_term(step[place])) for place in "spo") for step in path]


def _read(content_type: str, body: bytes) -> Paths:
    reply = read_json(content_type, body)
    left_out = tuple(reply.get("left_out", ()))
    return Paths(reply["count"], reply["complete"], reply.get("explain"), reply.get("paths", []), left_out)


def _term(name: str) -> Term:
    return name if name.startswith("_:") else iri(name)
