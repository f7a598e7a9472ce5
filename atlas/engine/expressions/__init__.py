"""Expressions, sort keys and aggregates over columns of ids.

An expression is flattened to a `Program` and evaluated once for each distinct combination of its
variables' ids. `exact` defines every result. On large inputs `kernels` goes first, and leaves to
`exact` the rows for which it cannot prove the same result.
"""

from atlas.engine.expressions.aggregates import aggregate
from atlas.engine.expressions.context import Context
from atlas.engine.expressions.equality import equal_only_themselves, equality_keys
from atlas.engine.expressions.evaluate import compute, holds
from atlas.engine.expressions.sorting import sort_order

__all__ = ["Context", "aggregate", "compute", "equal_only_themselves", "equality_keys", "holds", "sort_order"]
