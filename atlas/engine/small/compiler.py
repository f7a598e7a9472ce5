"""An operator as a `RowOperator`, which is given the rows so far and joins them with its own solutions.

Passing rows in is right only where the operator cannot tell: a FILTER, say, must not see a variable
that only its neighbour binds. Any other operator runs apart, and is joined afterwards.

These are left to the columns: SERVICE, BNODE, a repeated path with no bound end, what must run apart
inside a correlated EXISTS or inside GRAPH ?g, and a GRAPH whose pattern could match with no statement.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from atlas.algebra import query as q
from atlas.algebra.analysis import (
    certain,
    conjuncts,
    has_exists,
    in_scope,
    is_repeatable,
    mentioned,
    names_of,
)
from atlas.algebra.paths import spelled_out
from atlas.algebra.query import Expression, Operator, Var
from atlas.algebra.walk import arguments, children, nodes, transform
from atlas.engine.small import row_operators, values
from atlas.engine.small.patterns import NestedLoops, SlotPattern, SlotTest
from atlas.engine.small.run import RowLayout, RowOperator, SmallRun
from atlas.engine.small.values import TRUTHS, RowExpression
from atlas.engine.source import Scope
from atlas.rdf.terms import term_id

_MAX_DEPTH = 40
_MAX_PATTERNS = 40
_MAX_ALTERNATIVES = 200


class NotSmall(Exception):
    """The shape is one that only the columns can run."""


@dataclass(frozen=True, slots=True)
class CompiledShape:
    layout: RowLayout
    step: RowOperator


@dataclass(frozen=True, slots=True)
class _Given:
    """What is known of the rows that a row operator will be given."""

    bound: frozenset[str] = frozenset()  # in every row
    beside: frozenset[str] = frozenset()  # perhaps bound by the other operands of a join
    outer: frozenset[str] = frozenset()  # perhaps bound outside an EXISTS, and so visible throughout it
    nodes: frozenset[str] = frozenset()  # bound to a subject or object of this graph
    graph: Var | str | None = None
    depth: int = 0

    def after(self, operator: Operator) -> _Given:
        ends = [slot for each in _required(operator).patterns for slot in (each.subject, each.object)]
        return replace(
            self,
            bound=self.bound | certain(operator),
            beside=self.beside.union(in_scope(operator)),
            nodes=self.nodes.union(names_of(*ends)),
        )


def _required(operator: Operator) -> q.Conjunction:
    """Some patterns that every solution of the operator matches."""
    while isinstance(operator, q.LeftJoin | q.Minus | q.Filter | q.Extend):
        operator = children(operator)[0]  # type: ignore[assignment]
    parts = operator.operands if isinstance(operator, q.Join) else (operator,)
    return q.Conjunction(
        tuple(each for part in parts if isinstance(part, q.Conjunction) for each in part.patterns)
    )


def compile_shape(operator: Operator) -> CompiledShape:
    compiler = _Compiler(operator)
    return CompiledShape(compiler.layout, compiler.whole(operator, _Given()))


class _Compiler:
    """Compiles the operators of one shape, and lays out the slots of its rows."""

    def __init__(self, root: Operator) -> None:
        self.layout = RowLayout()
        self._rank = self.layout.spare()
        self._subjects: Counter[object] = Counter()
        for node in nodes(root):
            if isinstance(node, q.Conjunction):
                self._subjects.update(pattern.subject for pattern in node.patterns)
            elif isinstance(node, q.Call) and node.function == "BNODE":
                raise NotSmall

    def whole(self, operator: Operator, given: _Given) -> RowOperator:
        """The row operator of an operator that is given nothing but the first row. Its order is kept."""
        given = self._deeper(given)
        match operator:
            case q.Project(operand, names):
                hidden = set(in_scope(operand)).difference(names)
                return row_operators.in_turn(
                    [self.whole(operand, given), row_operators.clearing(self._slots(hidden))]
                )
            case q.Distinct(operand):
                return row_operators.in_turn(
                    [self.whole(operand, given), row_operators.distinct(self._slots(in_scope(operand)))]
                )
            case q.Slice(operand, offset, limit):
                cut = row_operators.window(offset, None if limit is None else offset + limit, self._rank)
                return row_operators.in_turn([self.whole(operand, given), cut])
            case q.OrderBy(operand, keys):
                before = [self.compiled(operand, given)]
                ready = [
                    (self._expression(key.expression, given.after(operand), before), key.descending)
                    for key in keys
                ]
                return row_operators.in_turn([*before, values.sorting(ready, self._rank)])
            case q.Group(operand, keys, aggregates):
                before, after = [self.compiled(operand, given)], given.after(operand)
                folds = [
                    (
                        self.layout.variable(name),
                        each,
                        None if each.argument is None else self._expression(each.argument, after, before),
                    )
                    for name, each in aggregates
                ]
                visible = self._slots(name for name in in_scope(operand) if not name.startswith("."))
                return row_operators.then(
                    row_operators.in_turn(before), values.grouping(self._slots(keys), folds, visible)
                )
        return self.compiled(operator, given)

    def compiled(self, operator: Operator, given: _Given) -> RowOperator:
        given = self._deeper(given)
        match operator:
            case q.Conjunction():
                return self._conjunction(operator, given)
            case q.Join(operands):
                return self._join(operands, given)
            case q.Union(operands):
                return row_operators.union([self.compiled(operand, given) for operand in operands])
            case q.Values(names, rows):
                cells = [
                    [None if term is None else self.layout.constant(term) for term in row] for row in rows
                ]
                return row_operators.apart(row_operators.table(self._slots(names), cells), self._slots(names))
            case q.Path():
                return self._path(operator, given)
            case q.Graph(name, operand):
                if (
                    given.graph is not None
                    or not _required(operand).patterns
                    or mentioned(operand) & set(names_of(name))
                ):
                    raise NotSmall
                return self.compiled(operand, replace(given, graph=name, nodes=frozenset()))
            case q.Filter() | q.Extend() | q.LeftJoin() | q.Minus():
                first: Any = children(operator)[0]
                own = children(operator)[1:]
                unseen = given.beside.intersection(
                    name for part in own for name in mentioned(part)
                ) - certain(first)
                if not unseen and not (given.beside and not all(map(is_repeatable, own))):
                    return row_operators.in_turn(
                        [self.compiled(first, given), *self._applied(operator, first, given)]
                    )
                return self._apart(operator, given)
            case q.Project() | q.Distinct() | q.Slice() | q.OrderBy() | q.Group():
                return self._apart(operator, given)
        raise NotSmall

    def _apart(self, operator: Operator, given: _Given) -> RowOperator:
        return row_operators.apart(self._alone(operator, given), self._slots(in_scope(operator)))

    def _alone(self, operator: Operator, given: _Given) -> RowOperator:
        if isinstance(given.graph, Var) or given.outer & mentioned(operator):
            raise NotSmall
        return self.whole(operator, _Given(graph=given.graph, depth=given.depth))

    def _applied(self, operator: Operator, first: Operator, given: _Given) -> list[RowOperator]:
        """What an operator does to the rows of its first operand."""
        after = given.after(first)
        match operator:
            case q.Filter(_, condition):
                return self._tests(condition, after)
            case q.Extend(_, name, expression):
                before: list[RowOperator] = []
                ready = self._expression(expression, after, before)
                return [*before, values.binding(self.layout.variable(name), ready)]
            case q.LeftJoin(_, optional, condition):
                tests = [] if condition is None else self._tests(condition, after.after(optional))
                return [
                    row_operators.optional(
                        row_operators.in_turn([self.compiled(optional, after), *tests]), self.layout.spare()
                    )
                ]
        assert isinstance(operator, q.Minus)
        removed = operator.removed
        if given.outer & mentioned(removed):
            raise NotSmall
        if certain(first) & certain(removed):
            return [row_operators.existing(self.compiled(removed, after), self.layout.spare(), wanted=False)]
        shared = set(in_scope(first)).intersection(in_scope(removed))
        return [row_operators.minus(self._alone(removed, given), self._slots(shared))] if shared else []

    def _join(self, operands: Sequence[Operator], given: _Given) -> RowOperator:
        waiting, ordered = list(operands), list[RowOperator]()
        while waiting:
            # Inside GRAPH ?g, the first operand must bind the graph for the others.
            leads = isinstance(given.graph, Var) and not ordered
            ranks = [
                (leads and not _required(each).patterns, _urgency(each, given.bound)) for each in waiting
            ]
            operand = waiting.pop(ranks.index(min(ranks)))
            ordered.append(self.compiled(operand, given))
            given = given.after(operand)
        return row_operators.in_turn(ordered)

    def _conjunction(self, operator: q.Conjunction, given: _Given) -> RowOperator:
        if len(operator.patterns) > _MAX_PATTERNS:
            raise NotSmall
        layout, graph = self.layout, given.graph
        constants: set[int] = set()
        patterns = []
        for pattern in dict.fromkeys(operator.patterns):
            alternatives: dict[int, tuple[int, ...]] = {}
            slots = []
            for slot in pattern.slots:
                if isinstance(slot, q.OneOf):
                    if not 0 < len(slot.terms) <= _MAX_ALTERNATIVES:
                        raise NotSmall
                    slots.append(layout.spare())
                    alternatives[slots[-1]] = tuple(map(term_id, slot.terms))
                else:
                    slots.append(self._slot(slot))
                    constants.update(slots[-1:] if isinstance(slot, str) else ())
            s, p, o = slots
            patterns.append(SlotPattern(pattern, (s, p, o), alternatives, self._subjects[pattern.subject]))
        tests = [
            SlotTest(test, frozenset(self._slots(mentioned(test))), values.testing(test, layout))
            for constraint in operator.constraints
            for test in conjuncts(constraint)
        ]
        bound = frozenset(self._slots(given.bound.intersection(operator.variables)))
        unsure = self._slots(((given.beside | given.outer) - given.bound).intersection(operator.variables))
        graph_slot = self._slot(graph) if isinstance(graph, Var) else None
        return NestedLoops(
            patterns, tests, frozenset(constants), bound, unsure, graph_slot, self._scope_of(graph)
        )

    def _scope_of(self, graph: Var | str | None) -> Callable[[SmallRun], Scope]:
        if graph is None:
            return lambda run: run.scope
        if isinstance(graph, Var):
            return lambda run: Scope(run.named, graph.name)
        slot = self.layout.constant(graph)
        return lambda run: Scope(
            frozenset({run.start[slot]}) & (run.named if run.named is not None else {run.start[slot]})
        )

    def _path(self, operator: q.Path, given: _Given) -> RowOperator:
        path = operator.path
        if isinstance(given.graph, Var) or isinstance(path, q.DerivedStep):
            raise NotSmall
        if not isinstance(path, q.RepeatedPath):
            plain = spelled_out(operator, self._new_variable)
            if isinstance(path, q.NegatedPropertySet):
                return self._negated(plain, given)
            made = set(in_scope(plain)).difference(names_of(operator.subject, operator.object))
            return row_operators.in_turn(
                [self.compiled(plain, given), row_operators.clearing(self._slots(made))]
            )
        # A path of no steps joins a variable to itself only if its value is a node of the graph.
        starts = given.bound if path.times == "+" else given.nodes
        ways = (
            (operator.subject, path.path, operator.object),
            (operator.object, q.InversePath(path.path), operator.subject),
        )
        ways_by_variable = [way for way in ways if isinstance(way[0], Var) and way[0].name in starts]
        for start, step, end in ways_by_variable + [way for way in ways if isinstance(way[0], str)]:
            source, target = self._new_variable(), self._new_variable()
            known = frozenset({source.name})
            one = self.compiled(
                q.Path(source, step, target), _Given(known, known, graph=given.graph, depth=given.depth)
            )
            ends = self._slot(source), self._slot(target)
            return row_operators.repeating(one, ends, self._slot(start), self._slot(end), path.times)
        raise NotSmall

    def _negated(self, plain: Any, given: _Given) -> RowOperator:
        """A negated property set, which joins two nodes once, however many properties lie between them."""
        statements, tag = plain.operand.operand, self.layout.spare()
        once = row_operators.distinct([tag, *self._slots(plain.operand.variables)])
        hidden = self._slots(set(statements.variables).difference(plain.operand.variables))
        return row_operators.in_turn(
            [
                row_operators.tagging(tag),
                self.compiled(statements, given),
                once,
                row_operators.clearing(hidden),
            ]
        )

    def _tests(self, condition: Expression, given: _Given) -> list[RowOperator]:
        """A condition's tests, with the plain ones first, so that each EXISTS asks about fewer rows."""
        ready: list[RowOperator] = []
        for test in sorted(conjuncts(condition), key=has_exists):
            match test:
                case q.Exists(pattern) | q.Call("!", (q.Exists(pattern),)):
                    ready.append(
                        row_operators.existing(
                            self._inside(pattern, given), self.layout.spare(), isinstance(test, q.Exists)
                        )
                    )
                case _:
                    plain = self._without_exists(test, given, ready)
                    ready.append(values.testing(plain, self.layout))
        return ready

    def _expression(self, expression: Expression, given: _Given, before: list[RowOperator]) -> RowExpression:
        return RowExpression(self._without_exists(expression, given, before), self.layout)

    def _without_exists(self, expression: Expression, given: _Given, before: list[RowOperator]) -> Expression:
        """Each EXISTS gives way to a variable, which a row operator added to `before` binds."""

        def set_aside(node: Expression) -> Expression:
            if not isinstance(node, q.Exists):
                return node
            variable, truths = self._new_variable(), [self.layout.constant(term) for term in TRUTHS]
            before.append(
                row_operators.marking(
                    self._inside(node.pattern, given), self.layout.spare(), self._slot(variable), truths
                )
            )
            return variable

        return transform(expression, set_aside, arguments)

    def _inside(self, pattern: Operator, given: _Given) -> RowOperator:
        if not is_repeatable(pattern):
            raise NotSmall
        return self.compiled(pattern, replace(given, beside=frozenset(), outer=given.outer | given.beside))

    def _deeper(self, given: _Given) -> _Given:
        if given.depth > _MAX_DEPTH:
            raise NotSmall
        return replace(given, depth=given.depth + 1)

    def _new_variable(self) -> Var:
        name = f".slot{len(self.layout.blank)}"
        self.layout.variable(name)
        return Var(name)

    def _slot(self, term: Var | str) -> int:
        return self.layout.variable(term.name) if isinstance(term, Var) else self.layout.constant(term)

    def _slots(self, names: Iterable[str]) -> list[int]:
        return [self.layout.variable(name) for name in names]


def _urgency(operator: Operator, bound: frozenset[str]) -> int:
    """A rank that is low for an operand that is likely to give few rows, with these variables bound."""
    while not isinstance(operator, q.Conjunction | q.Path | q.Values | q.Service) and children(operator):
        if isinstance(operator, q.Project | q.Distinct | q.Slice | q.Group):
            bound = frozenset()
        operator = children(operator)[0]  # type: ignore[assignment]

    def is_known(slot: object) -> bool:
        return not isinstance(slot, Var) or slot.name in bound

    match operator:
        case q.Conjunction(patterns) if patterns:
            return min(
                1 if is_known(each.subject) else 3 if is_known(each.object) else 5 for each in patterns
            )
        case q.Path(subject, _, object_):
            return 2 if is_known(subject) else 4 if is_known(object_) else 6
    return 0
