"""Evaluating a chain of BINDs together with the expression that reads them.

Giving a computed value an id means writing its text and hashing that, and its reader must then parse it
again. Within one expression, values pass from call to call as they are.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

from atlas.algebra.analysis import has_exists, is_repeatable, mentioned
from atlas.algebra.query import Call, Expression, Extend, Operator, Var
from atlas.algebra.walk import arguments, is_deeper, nodes
from atlas.engine.expressions.program import LET
from atlas.engine.operators.demand import Demand

# A deeper expression is evaluated in parts.
DEEPEST_CALL = 32
# A chain is examined on the event loop, so its parts are bounded. A call counts as several, since kernels
# leave work to be done when their result is read, which takes room on the stack.
_MAX_PARTS, _PARTS_A_CALL = 300, 3


def binds_below(
    operand: Operator, reader: Expression, is_wanted: Callable[[str], bool] = lambda _: False
) -> tuple[list[Extend], Operator]:
    """The BINDs at the top of `operand` that can go with `reader`, innermost first, and what is under them.

    The chain ends at a BIND whose variable `is_wanted`. Those that `reader` does not need are in it too.
    """
    binds: list[Extend] = []
    if not isinstance(operand, Extend) or not _fits(reader):
        return binds, operand
    parts = _parts(reader)
    while isinstance(operand, Extend) and not is_wanted(operand.variable) and _fits(operand.expression):
        parts += _PARTS_A_CALL + _parts(operand.expression)
        if parts > _MAX_PARTS or any(each.variable == operand.variable for each in binds):
            break
        binds.append(operand)
        operand = operand.operand
    return binds[::-1], operand


def needed(binds: Sequence[Extend], demand: Demand, reader: Expression | None = None) -> list[Extend]:
    """The BINDs whose variables are wanted, or read by `reader`, and those that they are made from."""
    if binds and reader is not None:
        demand = demand.needing(mentioned(reader))
    chosen = []
    for each in reversed(binds):
        if demand.wants(each.variable):
            chosen.append(each)
            demand = demand.needing(mentioned(each.expression))
    return chosen[::-1]


def with_definitions(binds: Sequence[Extend], reader: Expression) -> Expression:
    """One expression that evaluates the BINDs that `reader` needs, and then `reader`."""
    parts, names = [reader], mentioned(reader) if binds else set()
    for each in reversed(binds):
        if each.variable in names:
            parts += [each.expression, Var(each.variable)]
            names |= mentioned(each.expression)
    return Call(LET, tuple(reversed(parts))) if len(parts) > 1 else reader


def _fits(expression: Expression) -> bool:
    if is_deeper(expression, DEEPEST_CALL - 2) or has_exists(expression):
        return False
    return is_repeatable(expression)


def _parts(expression: Expression) -> int:
    return sum(_PARTS_A_CALL if isinstance(node, Call) else 1 for node in nodes(expression, arguments))
