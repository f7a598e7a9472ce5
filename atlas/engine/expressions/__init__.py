"""Evaluating expressions, sort keys and aggregates over columns of ids.

An expression is flattened to a `Program`, and evaluated once for each distinct combination of its variables'
ids. `exact.py` does that with the functions in `builtins.py`. On large inputs `kernels/` goes first.

Invariant: `exact.py` defines every result, and a kernel leaves to it each row for which it cannot promise the
same. So a new function needs no kernel. Start reading at `evaluate.py`.
"""

from atlas.engine.expressions.aggregates import aggregate
from atlas.engine.expressions.context import Context
from atlas.engine.expressions.equality import equal_only_themselves, equality_keys
from atlas.engine.expressions.evaluate import compute, holds
from atlas.engine.expressions.sorting import sort_order

__all__ = ["Context", "aggregate", "compute", "equal_only_themselves", "equality_keys", "holds", "sort_order"]
