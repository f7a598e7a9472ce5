"""Which group each graph is in: the one that a publisher named, or else one by the hash of its name.

A group's number is its key, or for the hashed groups the leading bits of their keys.
"""

from __future__ import annotations

import re
from collections.abc import Iterable

from atlas.engine.source import Sink, Source
from atlas.engine.updates.records import as_records, read_records, record_ids
from atlas.errors import BadInput, Forbidden
from atlas.rdf.columns import DEFAULT_GRAPH, Quads, distinct
from atlas.rdf.terms import Term, iri, literal, term_id

GROUP_BITS = 2
NO_GROUP = "none"

_IN_GROUP, _DEFAULT_GRAPH = iri("urn:atlas:group"), iri("urn:atlas:default-graph")
_NAME = re.compile(r"[^\W\d_][\w.-]{0,99}")
_SHIFT = 64 - GROUP_BITS


def is_named(group: int) -> bool:
    return group >= 1 << GROUP_BITS


def key_of(group: int) -> int:
    return group if is_named(group) else group << _SHIFT


async def groups_of(graphs: Iterable[int], source: Source) -> dict[int, int]:
    """The number of each graph's group. A named group's is the id of its name."""
    records = await record_ids(source, _IN_GROUP)
    # Sorted, so that every node makes the same choice for a graph that has two records.
    named = dict(sorted(zip(records["s"].tolist(), records["o"].tolist(), strict=True)))
    if (group := named.get(term_id(_DEFAULT_GRAPH))) is not None:
        named[DEFAULT_GRAPH] = group
    return {graph: named.get(graph, graph >> _SHIFT) for graph in graphs}


def check_name(name: str) -> None:
    if not _NAME.fullmatch(name):
        raise BadInput(
            f"{name[:100]!r} cannot name a group: use a letter, "
            "and then up to 99 letters, digits, '.', '_' and '-'"
        )


def graphs_in(batches: Iterable[Quads]) -> set[Term | None]:
    """The graphs that have statements in these batches. None is the default graph."""
    return {graph for batch in batches for graph in batch.terms.listed(distinct(batch.g))}


async def assign(graphs: Iterable[Term | None], name: str, source: Source, sink: Sink) -> None:
    """Move graphs into a named group, or with `NO_GROUP` back into their hashed ones."""
    moved = {graph or _DEFAULT_GRAPH for graph in graphs}
    held = {record for record in await read_records(source, _IN_GROUP) if record[0] in moved}
    wanted = set() if name == NO_GROUP else {(graph, literal(name)) for graph in moved}
    if held == wanted:
        return
    old, new = as_records(_IN_GROUP, held - wanted), as_records(_IN_GROUP, wanted - held)
    try:
        await sink.change(remove=old or None, insert=new or None)
    except Forbidden:
        raise Forbidden(
            "nothing was changed: another secret has put one of these graphs in a group"
        ) from None
