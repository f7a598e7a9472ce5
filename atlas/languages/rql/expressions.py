"""RQL's expressions. Queries, values and conditions hold one another, so they compile together."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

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
from atlas.algebra.schema import AS_RANGE, CLASS_OR_PROPERTY, CommonAncestor, Kind, Related, namespace_text
from atlas.languages import terms
from atlas.languages.conjunctions import compare, variable_name
from atlas.languages.parsing import error_at
from atlas.languages.rql import collections, forms, sets
from atlas.languages.rql.blocks import Block, RqlTable
from atlas.languages.rql.paths import add_path
from atlas.languages.rql.subsumption import is_subsumption, require_subsumption, subsumption_test
from atlas.languages.rql.values import arithmetic, as_range, by_value, is_arithmetic
from atlas.languages.rql.words import whole_number
from atlas.languages.trees import branches, first_token, parts
from atlas.rdf.terms import RDF_TYPE, Term

_FALSE, _ZERO = terms.boolean("false"), terms.number("0")


# Queries


def query(block: Block, tree: Tree[Token], width: int | None = None, *, typed: bool = False) -> RqlTable:
    """The table of an expression that sees the variables of `block`.

    With `typed`, a selected literal that has no type is read as its property's range.
    """
    return _of_width(_query(block, tree, width, typed), tree, width)


def add_clauses(block: Block, paths: Tree[Token] | None, where: Tree[Token] | None) -> None:
    for path in branches(paths) if paths else ():
        add_path(block, path, _collection)
    if where:
        require(block, where)


def _of_width(table: RqlTable, tree: Tree[Token], width: int | None) -> RqlTable:
    if width is not None and len(table.columns) != width:
        has = f"{len(table.columns)} column{'s' * (len(table.columns) != 1)}"
        raise error_at(first_token(tree), f"this query has {has}, where {width} must be")
    return table


def _query(block: Block, tree: Tree[Token], width: int | None, typed: bool) -> RqlTable:
    if sets.has_open_width(block, tree):
        return sets.extents(block.words, tree, width)
    if tree.data == "name":
        return sets.extent_in_scope(block.child(), tree)
    tree = forms.picked(tree)
    if tree.data == "sets":
        return sets.combine(block, tree, width, partial(_collection, typed=typed))
    if tree.data == "select":
        return _select(block.child(), tree, typed)
    if tree.data == "index":
        return collections.item_at(block, tree, width, query)
    if forms.function_of(tree) == "bag":
        return collections.listed(block, tree, width, _item)
    inner = block.child()
    items = branches(tree) if forms.function_of(tree) == "seq" else [tree]
    values = [_member(inner, item) for item in items]
    return inner.table(values, list(map(forms.label_of, items)), distinct=True)


def _collection(block: Block, tree: Tree[Token], width: int | None, *, typed: bool = False) -> RqlTable:
    """Like `query`, but where single values are wanted `seq(a, b)` is a list of them, and not one row."""
    if forms.function_of(tree) == "seq" and (width == 1 or _lists_rows(tree)):
        return _of_width(collections.listed(block, tree, width, _item), tree, width)
    return query(block, tree, width, typed=typed)


def _lists_rows(sequence: Tree[Token]) -> bool:
    return all(forms.function_of(item) == "seq" for item in branches(sequence))


def _item(block: Block, tree: Tree[Token], width: int | None) -> RqlTable:
    """The rows that an item gives its collection. A name there is a value, and not an extent."""
    if tree.data != "name":
        return query(block, tree, width)
    inner = block.child()
    return _of_width(inner.table([_value(inner, tree)], [forms.label_of(tree)]), tree, width)


def _after_in(block: Block, tree: Tree[Token]) -> sets.Compile:
    """What compiles the collection after `in`, where a data variable stands for its container's members."""
    if sets.is_variable(block, tree):
        return lambda block, tree, width: _of_width(sets.extent_in_scope(block.child(), tree), tree, width)
    return _collection if forms.function_of(tree) == "seq" else query


def _select(block: Block, tree: Tree[Token], typed: bool) -> RqlTable:
    keyword, distinct, projection, paths, where = parts(tree)
    add_clauses(block, paths, where)
    if items := branches(projection):
        columns = [column for item in items for column in _columns(block, item)]
    elif block.mentioned:
        columns = list(block.mentioned.items())
    else:
        raise error_at(keyword, "select * has nothing to select: the from clause names no variable")
    values = [as_range(block, value) if typed else value for _, value in columns]
    return block.table(values, [label for label, _ in columns], distinct=distinct is not None)


def _columns(block: Block, item: Tree[Token]) -> list[tuple[str, Expression]]:
    """The labels and values that an item of `select` gives. A nested query gives all of its columns."""
    if forms.function_of(item) == "seq":
        return [column for each in branches(item) for column in _columns(block, each)]
    tree = forms.picked(item)
    is_table = tree.data in ("select", "sets", "index") or forms.function_of(tree) == "bag"
    if not is_table or sets.has_open_width(block, tree):
        return [(forms.label_of(item), _value(block, item))]
    table = query(block, tree)
    labels = table.labels if len(table.columns) > 1 else [forms.label_of(item)]
    return list(zip(labels, block.add_optional(table), strict=True))


# Values


def _value(block: Block, tree: Tree[Token], kinds: tuple[Kind, ...] = CLASS_OR_PROPERTY) -> Expression:
    """A value for each row. A row is repeated for a query that gives it several, and kept if none."""
    tree = forms.picked(tree)
    if computed := _computed(block, tree, _value):
        return computed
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
    return block.add_optional(query(block, tree, 1))[0]


def _member(block: Block, tree: Tree[Token], kinds: tuple[Kind, ...] = CLASS_OR_PROPERTY) -> Expression:
    """Like `_value`, but a row for which a query gives nothing is dropped."""
    tree = forms.picked(tree)
    if not forms.has_many_values(tree):
        return _value(block, tree, kinds)
    if computed := _computed(block, tree, _member):
        return computed
    result, name = block.words.fresh(), forms.function_of(tree)
    if name == "nca":
        one, other = (_schema_argument(block, tree, each, CLASS_OR_PROPERTY) for each in branches(tree))
        block.patterns.append(CommonAncestor(one, other, result))
        block.schema_variables[result.name] = block.kind_of(one) or block.kind_of(other) or "class"
    elif name in forms.SCHEMA_FUNCTIONS:
        _add_schema_function(block, tree, forms.SCHEMA_FUNCTIONS[name], result)
    else:
        block.join_as(query(block, tree, 1), [result])
    return result


def _computed(
    block: Block, tree: Tree[Token], value_of: Callable[[Block, Tree[Token]], Expression]
) -> Expression | None:
    """The value, if the expression only computes on its operands' values."""
    if forms.function_of(tree) == "namespace":
        return Call("IRI", (namespace_text(value_of(block, branches(tree)[0])),))
    return arithmetic(block, tree, value_of) if is_arithmetic(block, tree) else None


def _add_schema_function(
    block: Block, call: Tree[Token], function: forms.SchemaFunction, result: Var
) -> None:
    _, caret, argument, *levels = parts(call)
    given = _schema_argument(block, call, argument, function.takes)
    depth = whole_number(levels[0], "a depth") if levels else None
    relation = function.direct if caret else function.relation
    subject, object_ = (result, given) if function.gives_subject else (given, result)
    block.patterns.append(
        Related(subject, relation, object_, depth) if relation else Pattern(given, RDF_TYPE, result)
    )
    block.schema_variables[result.name] = function.gives


def _schema_argument(
    block: Block, call: Tree[Token], argument: Tree[Token], kinds: tuple[Kind, ...]
) -> Var | Term:
    given = _member(block, argument, kinds)
    if not isinstance(given, Var | Term) or block.is_late(given):
        raise error_at(parts(call)[0], f"{parts(call)[0]} takes a name, a variable or a query")
    return given


def _aggregate(block: Block, tree: Tree[Token]) -> Expression:
    token, _, argument = parts(tree)
    function = forms.AGGREGATES[token.lower()]
    is_sequence = forms.function_of(argument) == "seq"
    is_extent = argument.data == "name" and (
        not sets.is_variable(block, argument) or block.schema_variable(parts(argument)[1])
    )
    if not (forms.has_many_values(argument) or is_sequence or is_extent):
        raise error_at(token, f"{token} wraps a whole query, as in {token}(select X from …)")
    if function == "COUNT":
        table = collections.listed(block, argument, None, _item) if is_sequence else query(block, argument)
        value: Expression | None = None
    else:
        table = _collection(block, argument, 1, typed=True)
        value, properties = Var(table.columns[0]), next(iter(table.properties), ())
        value = Call(AS_RANGE, (value, *properties)) if properties else value
    result, size = block.words.fresh(), block.words.fresh()
    aggregates = [(result.name, Aggregate(function, value))]
    if function == "AVG":
        aggregates.append((size.name, Aggregate("COUNT", None)))
    operator: Operator = Group(table.operator, table.outer, tuple(aggregates))
    if function == "AVG":  # the algebra's average of nothing is zero
        operator = Project(Filter(operator, Call(">", (size, _ZERO))), (result.name, *table.outer))
    block.optional.append(RqlTable(operator, (result.name,), (), table.outer))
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
    elif (search := _search(block, tree)) and not search.negated:
        block.require_row_of(search.block)
    else:
        block.add_test(search.test() if search else _test(block, tree))


def _is_plain(tree: Tree[Token]) -> bool:
    return tree.data == "comparison" and all(side.data in ("name", "constant") for side in branches(tree))


def _require_comparison(block: Block, tree: Tree[Token]) -> None:
    test = _comparison(block, tree)
    if is_subsumption(block, test) and not block.is_late(test):
        require_subsumption(block, test)
    else:
        block.add_test(test)


class _Existence(NamedTuple):
    """A condition that holds where an inner block has a row, or if `negated` where it has none."""

    block: Block
    negated: bool = False

    def test(self) -> Expression:
        return _negated(self.block.exists()) if self.negated else self.block.exists()


def _search(block: Block, tree: Tree[Token]) -> _Existence | None:
    """The inner block that a condition asks about, or None if it needs none."""
    match tree.data:
        case "quantifier":
            with block.words.nested(first_token(tree)):
                return _quantifier(block.child(), tree)
        case "membership" if not _is_choice(tree):
            return _membership(block.child(), tree)
        case "comparison" if any(map(forms.has_many_values, branches(tree))):
            inner = block.child()
            _require_comparison(inner, tree)
            return _Existence(inner)
    return None


def _test(block: Block, tree: Tree[Token]) -> Expression:
    if search := _search(block, tree):
        return search.test()
    match tree.data:
        case "conjunction" | "disjunction":
            function = "&&" if tree.data == "conjunction" else "||"
            return Call(function, tuple(_test(block, part) for part in branches(tree)))
        case "negation":
            with block.words.nested(first_token(tree)):
                return _negated(_test(block, branches(tree)[0]))
        case "membership":
            element, negated, collection = parts(tree)
            value = _value(block, element)
            choices = (
                by_value(block, compare("=", value, _value(block, each))) for each in branches(collection)
            )
            test = Call("||", tuple(choices))
            return _negated(test) if negated else test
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
    test = by_value(block, compare(str(signs[-1]), _member(block, left), _member(block, right)))
    return _negated(test) if len(signs) > 1 and signs[0] else test


def _is_choice(membership: Tree[Token]) -> bool:
    """Whether it asks for one value among others that are written out, which is a run of equalities."""
    element, _, collection = parts(membership)
    return forms.function_of(collection) in forms.COLLECTIONS and not any(
        forms.has_many_values(each) or forms.function_of(each) == "seq"
        for each in (element, *branches(collection))
    )


def _membership(inner: Block, tree: Tree[Token]) -> _Existence:
    element, negated, collection = parts(tree)
    items = branches(element) if forms.function_of(element) == "seq" else [element]
    values = [_member(inner, item) for item in items]
    table = _after_in(inner, collection)(inner, collection, len(values))
    # A variable is joined by term with a query's column. Anything else is compared by value.
    is_listed = forms.function_of(collection) in forms.COLLECTIONS
    joins = [bool(variable_name(value)) and not inner.is_late(value) and not is_listed for value in values]
    columns = [value if joined else inner.words.fresh() for value, joined in zip(values, joins, strict=True)]
    inner.join_as(table, columns)
    for column, value in zip(columns, values, strict=True):
        if column is not value:
            inner.add_test(by_value(inner, compare("=", column, value)))
    return _Existence(inner, bool(negated))


def _quantifier(inner: Block, tree: Tree[Token]) -> _Existence:
    keyword, token, collection, condition = parts(tree)
    table = _after_in(inner, collection)(inner, collection, 1)
    inner.join_as(table, [inner.declare(token)])
    if keyword.type == "EXISTS":
        require(inner, condition)
    else:
        inner.add_test(_negated(_test(inner, condition)))
    return _Existence(inner, negated=keyword.type == "FORALL")


def _negated(test: Expression) -> Call:
    """The negation of a test.

    A test that meets a value of the wrong kind fails, so its negation then holds.
    """
    return Call("!", (test if isinstance(test, Exists) else Call("COALESCE", (test, _FALSE)),))
