"""RQL's expressions. Queries, values and conditions hold one another, so they compile together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from lark import Token, Tree

from atlas.algebra.query import (
    Aggregate,
    Call,
    Exists,
    Expression,
    Filter,
    Group,
    Operator,
    Pattern,
    Project,
    Var,
)
from atlas.algebra.schema import CLASS_OR_PROPERTY, Kind, Related
from atlas.languages import terms
from atlas.languages.conjunctions import compare, variables_in
from atlas.languages.parsing import error_at
from atlas.languages.rql import forms, sets
from atlas.languages.rql.blocks import Block, Table
from atlas.languages.rql.paths import add_path
from atlas.languages.rql.subsumption import is_subsumption, require_subsumption, subsumption_test
from atlas.languages.rql.words import built_in
from atlas.languages.trees import branches, first_token, parts
from atlas.rdf.terms import RDF_TYPE, Term

_FALSE, _ZERO = terms.boolean("false"), terms.number("0")


# Queries


def query(block: Block, tree: Tree[Token], width: int | None = None) -> Table:
    """The table of an expression that sees the variables of `block`."""
    table = _query(block, tree, width)
    if width is not None and len(table.columns) != width:
        has = f"{len(table.columns)} column{'s' * (len(table.columns) != 1)}"
        raise error_at(first_token(tree), f"this query has {has}, where {width} must be")
    return table


def add_clauses(block: Block, paths: Tree[Token] | None, where: Tree[Token] | None) -> None:
    for path in branches(paths) if paths else ():
        add_path(block, path, query)
    if where:
        require(block, where)


def _query(block: Block, tree: Tree[Token], width: int | None) -> Table:
    if forms.has_open_width(tree):
        return sets.extents(block.words, tree, width)
    if tree.data == "sets":
        return sets.combine(block, tree, width, query)
    inner = block.child()
    if tree.data == "select":
        return _select(inner, tree)
    if tree.data == "name" and (relation := built_in(parts(tree)[1])):
        member = block.words.fresh()
        inner.patterns.append(Related(member, relation, member))
        return replace(inner.table([member], [relation.name.title()]), of_schema=relation.name != "RESOURCE")
    items = branches(tree) if forms.function_of(tree) == "seq" else [tree]
    values = [_member(inner, item) for item in items]
    return inner.table(values, list(map(forms.label_of, items)), distinct=True)


def _select(block: Block, tree: Tree[Token]) -> Table:
    keyword, distinct, projection, paths, where = parts(tree)
    add_clauses(block, paths, where)
    if items := branches(projection):
        values, labels = [_value(block, item) for item in items], list(map(forms.label_of, items))
    elif block.mentioned:
        values, labels = list(block.mentioned.values()), list(block.mentioned)
    else:
        raise error_at(keyword, "select * has nothing to select: the from clause names no variable")
    return block.table(values, labels, distinct=distinct is not None)


# Values


def _value(block: Block, tree: Tree[Token], kinds: tuple[Kind, ...] = CLASS_OR_PROPERTY) -> Expression:
    """A value for each row. A row is repeated for a query that gives it several, and kept if none."""
    if tree.data == "constant":
        return block.words.constant(tree)
    if tree.data == "name":
        caret, token = parts(tree)
        if caret:
            raise error_at(caret, "^ goes before a class or property whose extent is meant, not a value")
        return block.term(token, kinds)
    if forms.is_condition(tree):
        return Call("COALESCE", (_test(block, tree), _FALSE))
    if forms.function_of(tree) in forms.AGGREGATES:
        return _aggregate(block, tree)
    column = block.words.fresh()
    block.optional.append(query(block, tree, 1).renamed([column.name], block.words))
    return column


def _member(block: Block, tree: Tree[Token], kinds: tuple[Kind, ...] = CLASS_OR_PROPERTY) -> Expression:
    """Like `_value`, but a row for which a query gives nothing is dropped."""
    if not forms.has_many_values(tree):
        return _value(block, tree, kinds)
    result = block.words.fresh()
    function = forms.SCHEMA_FUNCTIONS.get(forms.function_of(tree) or "")
    if function is None:
        block.join_as(query(block, tree, 1), [result])
        return result
    token, caret, argument = parts(tree)
    given = _member(block, argument, function.takes)
    if not isinstance(given, Var | Term) or _is_late(block, given):
        raise error_at(token, f"{token} takes a name, a variable or a query")
    relation = function.direct if caret else function.relation
    subject, object_ = (result, given) if function.gives_subject else (given, result)
    block.patterns.append(
        Related(subject, relation, object_) if relation else Pattern(given, RDF_TYPE, result)
    )
    block.schema_variables.add(result.name)
    return result


def _aggregate(block: Block, tree: Tree[Token]) -> Expression:
    token, _, argument = parts(tree)
    function = forms.AGGREGATES[token.lower()]
    if not (forms.has_many_values(argument) or argument.data == "name") or (
        argument.data == "name" and block.find(parts(argument)[1])
    ):
        raise error_at(token, f"{token} wraps a whole query, as in {token}(select X from …)")
    table = query(block, argument, None if function == "COUNT" else 1)
    result, size = block.words.fresh(), block.words.fresh()
    aggregates = [(result.name, Aggregate(function, None if function == "COUNT" else Var(table.columns[0])))]
    if function == "AVG":
        aggregates.append((size.name, Aggregate("COUNT", None)))
    operator: Operator = Group(table.operator, table.outer, tuple(aggregates))
    if function == "AVG":  # the algebra's average of nothing is zero
        operator = Project(Filter(operator, Call(">", (size, _ZERO))), (result.name, *table.outer))
    block.optional.append(Table(operator, (result.name,), (), table.outer))
    return Call("COALESCE", (result, _ZERO)) if function in ("COUNT", "SUM") and table.outer else result


# Conditions


def require(block: Block, tree: Tree[Token]) -> None:
    """Keep the rows that meet a condition."""
    if tree.data == "conjunction":
        # Plain comparisons go first, so that they narrow the values that inner queries are run for.
        for part in sorted(branches(tree), key=lambda part: not _is_plain(part)):
            require(block, part)
    elif _is_plain(tree):
        _require_comparison(block, tree)
    else:
        _add_test(block, _test(block, tree))


def _is_plain(tree: Tree[Token]) -> bool:
    return tree.data == "comparison" and all(side.data in ("name", "constant") for side in branches(tree))


def _require_comparison(block: Block, tree: Tree[Token]) -> None:
    test = _comparison(block, tree)
    if is_subsumption(block, test) and not _is_late(block, test):
        require_subsumption(block, test)
    else:
        _add_test(block, test)


def _add_test(block: Block, test: Expression) -> None:
    (block.late_tests if _is_late(block, test) else block.tests).append(test)


def _is_late(block: Block, value: Expression) -> bool:
    if isinstance(value, Call):
        return any(_is_late(block, argument) for argument in value.arguments)
    names = variables_in([value])
    return isinstance(value, Exists) or any(names.intersection(table.columns) for table in block.optional)


def _test(block: Block, tree: Tree[Token]) -> Expression:
    match tree.data:
        case "conjunction" | "disjunction":
            function = "&&" if tree.data == "conjunction" else "||"
            return Call(function, tuple(_test(block, part) for part in branches(tree)))
        case "negation":
            with block.words.nested(first_token(tree)):
                return _negated(_test(block, branches(tree)[0]))
        case "quantifier":
            with block.words.nested(first_token(tree)):
                return _quantifier(block.child(), tree)
        case "membership":
            return _membership(block.child(), tree)
        case "comparison" if any(map(forms.has_many_values, branches(tree))):
            inner = block.child()
            _require_comparison(inner, tree)
            return inner.exists()
        case "comparison":
            test = _comparison(block, tree)
            return subsumption_test(test) if is_subsumption(block, test) else test
    if forms.has_many_values(tree):
        raise error_at(
            first_token(tree), "a query is not a condition; compare it, or use in, exists or count"
        )
    return compare("=", _value(block, tree), terms.boolean("true"))


def _comparison(block: Block, tree: Tree[Token]) -> Call:
    left, *signs, right = parts(tree)
    test = compare(str(signs[-1]), _member(block, left), _member(block, right))
    return _negated(test) if len(signs) > 1 and signs[0] else test


def _membership(inner: Block, tree: Tree[Token]) -> Expression:
    element, negated, collection = parts(tree)
    items = branches(element) if forms.function_of(element) == "seq" else [element]
    values = [_member(inner, item) for item in items]
    _join_members(inner, query(inner, collection, len(values)), values)
    return _negated(inner.exists()) if negated else inner.exists()


def _join_members(block: Block, table: Table, values: Sequence[Expression]) -> None:
    columns = [block.words.fresh() if _is_late(block, value) else value for value in values]
    block.join_as(table, columns)
    pairs = zip(columns, values, strict=True)
    block.late_tests += [Call("=", (column, value)) for column, value in pairs if column is not value]


def _quantifier(inner: Block, tree: Tree[Token]) -> Expression:
    keyword, token, collection, condition = parts(tree)
    table = query(inner, collection, 1)
    inner.join_as(table, [inner.declare(token)])
    if keyword.type == "EXISTS":
        require(inner, condition)
        return inner.exists()
    _add_test(inner, _negated(_test(inner, condition)))
    return _negated(inner.exists())


def _negated(test: Expression) -> Call:
    """A test that meets a value of the wrong kind fails, so its negation holds."""
    return Call("!", (test if isinstance(test, Exists) else Call("COALESCE", (test, _FALSE)),))
