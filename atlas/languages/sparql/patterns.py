"""Group graph patterns, translated as section 18.2.2 of the standard says."""

from __future__ import annotations

from collections.abc import Sequence

from atlas.algebra.analysis import all_of, certain, in_scope
from atlas.algebra.query import (
    Conjunction,
    Exists,
    Expression,
    Extend,
    Filter,
    Graph,
    Join,
    Lateral,
    LeftJoin,
    Minus,
    Operator,
    Project,
    Service,
    Union,
    Values,
)
from atlas.algebra.walk import children, nodes
from atlas.languages.sparql.context import ParseContext, Syntax, fault, is_rule, is_token
from atlas.languages.sparql.expressions import Expressions
from atlas.languages.sparql.triples import BasicPattern


def join(operands: Sequence[Operator]) -> Operator:
    if len(operands) < 2:
        return operands[0] if operands else Conjunction()
    return Join(tuple(operands))


def group(context: ParseContext, tree: Syntax) -> Operator:
    pattern, condition = _unfiltered(context, tree)
    return pattern if condition is None else Filter(pattern, condition)


def as_pattern(context: ParseContext, blocks: Sequence[Syntax]) -> Operator:
    """The triples of a template that is its own WHERE clause."""
    basic = BasicPattern(context)
    for triples in blocks:
        basic.read(triples)
    return join(basic.operators())


def _unfiltered(context: ParseContext, tree: Syntax) -> tuple[Operator, Expression | None]:
    """A group's pattern and its filters, which OPTIONAL takes for its own condition."""
    elements = tree.children[1:-1]
    operands: list[Operator] = []
    tests: list[Expression] = []
    basic = BasicPattern(context)
    last_bind = max((at for at, element in enumerate(elements) if element.data == "bind"), default=-1)
    used: set[str] = set()

    def add(operators: Sequence[Operator]) -> None:
        operands.extend(operators)
        note(operators)

    def note(operators: Sequence[Operator]) -> None:
        if at <= last_bind:
            used.update(name for operator in operators for name in in_scope(operator))

    at = 0
    for at, element in enumerate(elements):  # noqa: B007
        if element.data == "triples":
            basic.read(element)
            continue
        if element.data == "filter":
            tests.append(Expressions(context).read(element.children[0]))
            continue
        add(basic.operators())
        basic = BasicPattern(context)
        match element.data:
            case "optional":
                optional, condition = _unfiltered(context, element.children[0])
                note([optional])
                operands[:] = [LeftJoin(join(operands), optional, condition)]
            case "lateral":
                left, right = join(operands), group(context, element.children[1])
                for name in sorted(_assigned(right).intersection(in_scope(left))):
                    raise fault(
                        element, f"LATERAL cannot set ?{name}, which the patterns before it already use"
                    )
                note([right])
                operands[:] = [Lateral(left, right)]
            case "minus":
                operands[:] = [Minus(join(operands), group(context, element.children[0]))]
            case "bind":
                expression, token = element.children
                value, name = Expressions(context).read(expression), context.variable(token).name
                if name in used:
                    raise fault(token, f"BIND cannot set {token}, which the patterns before it already use")
                used.add(name)
                operands[:] = [Extend(join(operands), name, value)]
            case _:
                add([_operand(context, element)])
    return join([*operands, *basic.operators()]), all_of(tests) if tests else None


def _assigned(operator: Operator) -> set[str]:
    """The variables that it gives values by BIND, AS or VALUES, and does not keep to itself."""
    found: set[str] = set()
    for node in nodes(operator, lambda node: () if isinstance(node, Project | Exists) else children(node)):
        match node:
            case Extend(_, name):
                found.add(name)
            case Values(names):
                found.update(names)
            case Project(operand, names):
                found.update(_assigned(operand).intersection(names))
    return found


def _operand(context: ParseContext, element: Syntax) -> Operator:
    parts = element.children
    match element.data:
        case "union":
            arms = []
            for part in parts:
                arms.append(group(context, part))
            return arms[0] if len(arms) == 1 else Union(tuple(arms))
        case "graph":
            return Graph(context.term(parts[0]), group(context, parts[1]))
        case "service":
            return _service(context, element)
        case "values":
            return values(context, element)
    return context.subquery(context, element)


def _service(context: ParseContext, element: Syntax) -> Service:
    silent, endpoint, body = element.children
    address = context.term(endpoint)
    pattern = group(context, body)
    names = tuple(name for name in in_scope(pattern) if not name.startswith("."))
    written = context.text[body.children[0].start_pos : body.children[-1].end_pos]
    prefixes = context.namespaces.prefixes.items()
    prologue = f"BASE <{context.namespaces.base}>\n" + "".join(
        f"PREFIX {prefix}: <{iri}>\n" for prefix, iri in prefixes if f"{prefix}:" in written
    )
    always = tuple(filter(certain(pattern).__contains__, names))
    return Service(address, prologue, written, names, always, bool(silent))


def values(context: ParseContext, element: Syntax) -> Values:
    header, *body = element.children
    tokens = header.children if is_rule(header, "header") else [header]
    names = tuple(context.variable(token).name for token in tokens)
    if len(set(names)) < len(names):
        raise fault(header, "VALUES names a variable twice")
    rows = []
    for row in body:
        cells = row.children[1:] if is_rule(row, "row") else [row]
        if len(cells) != len(names):
            raise fault(row, f"each row of this VALUES needs {len(names)} terms, but this has {len(cells)}")
        rows.append(tuple(None if is_token(cell, "UNDEF") else context.constant(cell) for cell in cells))
    return Values(names, tuple(rows))
