"""A query in the form that can be kept up to date: its solutions are its derivations.

Nothing is projected away and each union notes the arm that it took, so a solution says which statement
it needs for each pattern. That is how a removal finds the answers that it may have ended.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import count, pairwise
from typing import TypeAlias, TypeVar

from atlas.algebra import query as q
from atlas.algebra.analysis import mentioned
from atlas.algebra.functions import VOLATILE
from atlas.algebra.rewrites import rewrite
from atlas.algebra.triple_terms import unnested
from atlas.algebra.walk import nodes, transform
from atlas.errors import BadQuery
from atlas.rdf.terms import Term, literal

T = TypeVar("T")
Naming: TypeAlias = Callable[[str], str]

_REFUSED: dict[type, str] = {
    q.Ask: "ASK, or any query whose answer is a boolean,",
    q.Construct: "CONSTRUCT",
    q.Describe: "DESCRIBE",
    q.Group: "an aggregate or GROUP BY",
    q.Slice: "LIMIT or OFFSET",
    q.OrderBy: "ORDER BY",
    q.LeftJoin: "OPTIONAL",
    q.Minus: "MINUS",
    q.Exists: "EXISTS or NOT EXISTS",
    q.Service: "SERVICE",
    q.Lateral: "LATERAL",
    q.TextSearch: "text:query",
    q.Path: "a property path with *, +, ? or !",
}
_RERUN = {_REFUSED[kind] for kind in (q.Group, q.Slice, q.OrderBy, q.LeftJoin, q.Minus, q.Exists)}


@dataclass(frozen=True, slots=True)
class Trigger:
    """One pattern of the query."""

    pattern: q.Pattern
    constraints: tuple[q.Expression, ...]  # those that need no other pattern
    body: q.Operator  # the query, without the arms of unions that leave the pattern out
    arm: tuple[str, Term] | None = None  # the column and value that mark its derivations; None is all


@dataclass(frozen=True, slots=True)
class Standing:
    """A query with a trigger for each pattern.

    Unless it `is_incremental`, they only say when to run it all again.
    """

    variables: tuple[str, ...]
    body: q.Operator
    triggers: tuple[Trigger, ...]
    is_incremental: bool = True

    @classmethod
    def of(cls, query: q.Query, *, may_rerun: bool = False) -> Standing:
        """Raises `BadQuery`, naming the form, for more than patterns, constraints and unions.

        With `may_rerun`, it takes all operators whose results depend only on the statements that they read.
        """
        if not isinstance(query.form, q.Select):
            raise _refusal(_REFUSED[type(query.form)])
        numbers = count()
        body = transform(
            query.body, lambda node: unnested(node) if isinstance(node, q.NestedPattern) else node
        )
        body = transform(body, lambda node: _unfolded(node, numbers) if isinstance(node, q.Path) else node)
        found = {_REFUSED[type(node)] for node in nodes(body) if type(node) in _REFUSED}
        found |= {
            f"{node.function}()"
            for node in nodes(body)
            if isinstance(node, q.Call) and node.function in {*VOLATILE, "NOW"}
        }
        if found and may_rerun and found <= _RERUN:
            body = rewrite(body)
            patterns = (
                each for node in nodes(body) if isinstance(node, q.Conjunction) for each in node.patterns
            )
            return cls(
                query.form.variables,
                body,
                tuple(Trigger(each, (), body) for each in patterns),
                is_incremental=False,
            )
        if found:
            raise _refusal(", and ".join(sorted(found)))
        body, triggers = _compile(rewrite(body), str, numbers)
        return cls(query.form.variables, body, tuple(triggers))


def _refusal(form: str) -> BadQuery:
    return BadQuery(f"{form} cannot be subscribed to: use only patterns, constraints and unions")


def _unfolded(path: q.Path, numbers: count[int]) -> q.Operator:
    """Paths of a fixed length are joins and unions. Any other stays as it is."""
    start, end = path.subject, path.object
    match path.path:
        case str() as predicate:
            return q.Conjunction((q.Pattern(start, predicate, end),))
        case q.InversePath(inner):
            return _unfolded(q.Path(end, inner, start), numbers)
        case q.AlternativePath(choices):
            return q.Union(tuple(_unfolded(q.Path(start, each, end), numbers) for each in choices))
        case q.SequencePath(steps):
            stops = pairwise([start, *(q.Var(f".stop{next(numbers)}") for _ in steps[1:]), end])
            legs = (q.Path(a, step, b) for step, (a, b) in zip(steps, stops, strict=True))
            return q.Join(tuple(_unfolded(leg, numbers) for leg in legs))
    return path


def _compile(operator: q.Operator, name: Naming, numbers: count[int]) -> tuple[q.Operator, list[Trigger]]:
    def renamed(value: T) -> T | q.Var:
        return q.Var(name(value.name)) if isinstance(value, q.Var) else value

    def around(
        operand: q.Operator, wrap: Callable[[q.Operator], q.Operator]
    ) -> tuple[q.Operator, list[Trigger]]:
        body, triggers = _compile(operand, name, numbers)
        return wrap(body), [replace(trigger, body=wrap(trigger.body)) for trigger in triggers]

    match operator:
        case q.Conjunction(patterns, constraints):
            leaf = q.Conjunction(
                tuple(q.Pattern(*map(renamed, pattern.slots)) for pattern in patterns),
                tuple(transform(test, renamed) for test in constraints),
            )
            tests = [(test, mentioned(test)) for test in leaf.constraints]
            return leaf, [
                Trigger(each, tuple(test for test, names in tests if names <= set(each.variables)), leaf)
                for each in leaf.patterns
            ]
        case q.Values(variables, rows):
            return q.Values(tuple(map(name, variables)), rows), []
        case q.Distinct(operand):
            return _compile(operand, name, numbers)
        case q.Project(operand, variables):
            hidden = f".inside{next(numbers)}."
            return _compile(operand, lambda own: name(own) if own in variables else hidden + own, numbers)
        case q.Filter(operand, condition):
            test = transform(condition, renamed)
            return around(operand, lambda inner: q.Filter(inner, test))
        case q.Extend(operand, variable, expression):
            value = transform(expression, renamed)
            return around(operand, lambda inner: q.Extend(inner, name(variable), value))
        case q.Graph(graph, operand):
            if not _needs_a_statement(operand):
                raise _refusal("GRAPH around no pattern")
            return around(operand, lambda inner: q.Graph(renamed(graph), inner))
        case q.Join(operands):
            parts = [_compile(operand, name, numbers) for operand in operands]
            bodies = [body for body, _ in parts]
            return q.Join(tuple(bodies)), [
                replace(trigger, body=q.Join((trigger.body, *bodies[:at], *bodies[at + 1 :])))
                for at, (_, triggers) in enumerate(parts)
                for trigger in triggers
            ]
    assert isinstance(operator, q.Union)
    column, arms, triggers = f".arm{next(numbers)}", [], []
    for at, operand in enumerate(operator.operands):
        mark = literal(str(at))
        body, inside = around(operand, partial(q.Extend, variable=column, expression=mark))
        arms.append(body)
        triggers += [replace(trigger, arm=trigger.arm or (column, mark)) for trigger in inside]
    return q.Union(tuple(arms)), triggers


def _needs_a_statement(operator: q.Operator) -> bool:
    """Whether each solution proves that the graph exists, which no pattern would otherwise watch."""
    match operator:
        case q.Conjunction(patterns):
            return bool(patterns)
        case q.Values(_, rows):
            return not rows
        case q.Join(operands):
            return any(map(_needs_a_statement, operands))
        case q.Union(operands):
            return all(map(_needs_a_statement, operands))
        case q.Filter(operand) | q.Extend(operand) | q.Project(operand) | q.Distinct(operand):
            return _needs_a_statement(operand)
    return False
