"""The four query forms and their modifiers, in the order of section 18.2.4 of the standard."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from lark import Token

from atlas.algebra.analysis import all_of, in_scope
from atlas.algebra.query import (
    STORED_DATASET,
    Aggregate,
    Ask,
    Construct,
    Dataset,
    Describe,
    Distinct,
    Expression,
    Extend,
    Filter,
    Group,
    Join,
    Operator,
    OrderBy,
    Project,
    Query,
    Select,
    Slice,
    SortKey,
    Var,
)
from atlas.languages.sparql.context import ParseContext, Syntax, fault, is_rule, is_token
from atlas.languages.sparql.expressions import Expressions
from atlas.languages.sparql.patterns import as_pattern, group, join, values
from atlas.languages.sparql.triples import Templates

# More rows than any table has, yet far from overflowing a machine integer.
_MAX_ROWS = 10**18


def query(context: ParseContext, tree: Syntax) -> Query:
    prologue, main = tree.children
    context.declare(prologue)
    parts = main.children
    form: Select | Ask | Construct | Describe
    match main.data:
        case "select":
            projection, datasets, where, modifiers = parts
            body, names = _solutions(context, group(context, where), modifiers, projection)
            form = Select(names)
        case "ask":
            datasets, where, modifiers = parts
            form, (body, _) = Ask(), _solutions(context, group(context, where), modifiers)
        case "construct":
            template, datasets, where, modifiers = parts
            reader = Templates(context, "CONSTRUCT")
            form = Construct(reader.read_all(template))
            body = reader.binding(_solutions(context, group(context, where), modifiers)[0])
        case "construct_where":
            datasets, template, modifiers = parts
            reader = Templates(context, "CONSTRUCT WHERE")
            form = Construct(reader.read_all(template))
            body = reader.binding(_solutions(context, as_pattern(context, template.children), modifiers)[0])
        case _:
            described, datasets, where, modifiers = parts
            body, _ = _solutions(context, group(context, where) if where else join([]), modifiers)
            named = tuple(map(context.term, described.children))
            form = Describe(named or tuple(map(Var, _visible(context, body))))
    return Query(form, body, dataset(context, datasets) or STORED_DATASET, context.namespaces.base)


def subquery(context: ParseContext, tree: Syntax) -> Operator:
    projection, where, modifiers = tree.children
    return _solutions(context, group(context, where), modifiers, projection)[0]


def dataset(context: ParseContext, clauses: Syntax) -> Dataset | None:
    """What FROM or USING clauses describe."""
    if not clauses.children:
        return None
    graphs = [(bool(clause.children[0]), context.iri(clause.children[1])) for clause in clauses.children]
    return Dataset(
        tuple(name for named, name in graphs if not named), tuple(name for named, name in graphs if named)
    )


def _visible(context: ParseContext, operator: Operator) -> tuple[str, ...]:
    names = set(in_scope(operator))
    return tuple(name for name in context.variables if name in names)


def _solutions(
    context: ParseContext, body: Operator, modifiers: Syntax, projection: Syntax | None = None
) -> tuple[Operator, tuple[str, ...]]:
    """The pattern under its modifiers, and the variables that `projection` selects."""
    group_by, having, order_by, window, table = modifiers.children
    uniqueness, *items = projection.children if projection else (None,)
    star = items.pop() if items and is_token(items[0], "STAR") else None
    aggregates: list[tuple[str, Aggregate]] = []
    expressions = Expressions(context, aggregates)

    selected = [_selected(expressions, item) for item in items]
    tests = [expressions.read(test) for test in having.children] if having else []
    keys = [_sort_key(expressions, key) for key in order_by.children] if order_by else []
    body, group_keys = _group_keys(context, body, group_by.children if group_by else ())
    data = values(context, table) if table else None
    given = data.variables if data else ()

    if group_by or aggregates:
        if star:
            raise fault(star, "SELECT * cannot be used with grouping; name the keys and aggregates")
        known = _check_grouped(selected, {*group_keys, *given})
        # HAVING and ORDER BY may name other variables, and get any one value from the group.
        others = {token[1:] for token in expressions.outside_aggregates} - known
        aggregates += [(name, Aggregate("SAMPLE", Var(name))) for name in sorted(others)]
        body = Group(body, group_keys, tuple(aggregates))
    if tests:
        body = Filter(body, all_of(tests))
    if data:
        body = Join((data, body))
    body = _extended(body, selected)
    if keys:
        body = OrderBy(body, tuple(keys))
    names = tuple(dict.fromkeys(context.variable(token).name for token, _, _ in selected))
    if projection:
        names = _visible(context, body) if star else names
        body = Project(body, names)
    if is_token(uniqueness, "DISTINCT"):
        body = Distinct(body)
    if window:
        bounds = {str(part.data): _row_count(part.children[0]) for part in window.children}
        body = Slice(body, bounds.get("offset", 0), bounds.get("limit"))
    return body, names


# A selected variable, its expression if it has one, and the variables that it reads outside aggregates.
_Selected = tuple[Token, Expression | None, list[Token]]


def _selected(expressions: Expressions, item: Any) -> _Selected:
    if isinstance(item, Token):
        return item, None, [item]
    before = len(expressions.outside_aggregates)
    expression = expressions.read(item.children[0])
    return item.children[1], expression, expressions.outside_aggregates[before:]


def _check_grouped(selected: Sequence[_Selected], keys: set[str]) -> set[str]:
    """The keys and the selected variables, given that those read only what a group has one value of."""
    known = set(keys)
    for token, _, read in selected:
        for variable in read:
            if variable[1:] not in known:
                raise fault(
                    variable, f"{variable} is not in GROUP BY; add it there, or use SAMPLE({variable})"
                )
        known.add(token[1:])
    return known


def _extended(body: Operator, selected: Sequence[_Selected]) -> Operator:
    if all(expression is None for _, expression, _ in selected):
        return body
    used = set(in_scope(body))
    for token, expression, _ in selected:
        if expression is not None:
            if token[1:] in used:
                raise fault(token, f"AS cannot set {token}, which is already in use")
            body = Extend(body, token[1:], expression)
        used.add(token[1:])
    return body


def _sort_key(expressions: Expressions, node: Any) -> SortKey:
    if is_rule(node, "directed"):
        return SortKey(expressions.read(node.children[1]), node.children[0].type == "DESC")
    return SortKey(expressions.read(node))


def _group_keys(
    context: ParseContext, body: Operator, conditions: Sequence[Any]
) -> tuple[Operator, tuple[str, ...]]:
    keys = []
    used = set(in_scope(body)) if conditions else set()
    for condition in conditions:
        written, alias = condition.children if is_rule(condition, "alias") else (condition, None)
        expression = Expressions(context).read(written)
        if alias is not None:
            key = context.variable(alias)
        else:
            key = expression if isinstance(expression, Var) else context.hidden()
        if key is not expression:
            if key.name in used:
                raise fault(alias, f"AS cannot set {alias}, which is already in use")
            used.add(key.name)
            body = Extend(body, key.name, expression)
        keys.append(key.name)
    return body, tuple(dict.fromkeys(keys))


def _row_count(token: Token) -> int:
    if not token.isdigit():
        raise fault(token, f"LIMIT and OFFSET take a whole number, not {token[:40]}")
    digits = token.lstrip("0") or "0"
    return int(digits) if len(digits) < len(str(_MAX_ROWS)) else _MAX_ROWS
