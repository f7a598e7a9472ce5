"""Rewriting a query once, however often its parser's cache hands it out."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import islice

from atlas.algebra.query import Conjunction, NestedPattern, Operator, Path, Service, TextSearch, Values
from atlas.algebra.recent import Recent
from atlas.algebra.rewrites import Rewrite, rewrite
from atlas.algebra.walk import Node, nodes
from atlas.limits import MB, Budget

_BYTES_A_NODE = 200
# In the terms of `Budget.run`: how many rows take as long as rewriting a byte of query.
_ROWS_A_BYTE = 0.1
_MAX_COUNTED = 1_000  # enough to tell that the work is for a thread

# By identity, since hashing a tree costs about as much as rewriting it. An entry holds the original
# too, so that its id is not given to another while it is here.
_REWRITTEN: Recent[tuple[Operator, Operator]] = Recent(8 * MB)


async def rewritten(operator: Operator, rules: Sequence[Rewrite], budget: Budget) -> Operator:
    key = id(operator), *rules
    if (known := _REWRITTEN.get(key)) is not None:
        return known[1]

    def work() -> Operator:
        result = rewrite(operator, rules)
        _REWRITTEN.put(key, (operator, result), sum(map(_size, nodes(operator))))
        return result

    size = sum(map(_size, islice(nodes(operator), _MAX_COUNTED)))
    return await budget.run(work, int(size * _ROWS_A_BYTE))


def _size(node: Node) -> int:
    parts: list[object] = [node]
    match node:
        case Conjunction(patterns):
            parts += [slot for pattern in patterns for slot in pattern.slots]
        case Values(_, rows):
            parts += [term for row in rows for term in row]
        case Path() | Service() | NestedPattern() | TextSearch():
            parts.append(repr(node))
    return sum(_BYTES_A_NODE + (len(part) if isinstance(part, str) else 0) for part in parts)
