"""Every function on every pair of ordinary values, judged by pyoxigraph.

It respells numbers and holds decimals to 18 places, so results are compared by datatype and value.
Values past its machine types, and corners where it departs from the standards, are in test_rules.py.
"""

import itertools
import math
import random

import numpy as np
import pytest

from atlas.algebra.functions import ARITIES, ASKER_ONLY, CASTS
from atlas.algebra.query import Aggregate, SortKey
from atlas.engine.expressions import aggregate, sort_order
from atlas.rdf.terms import XSD, literal
from atlas.rdf.xsd.values import NUMERIC, ValueKind, value_of
from tests.expressions.support import EXACT, VECTOR, X, Y, call, evaluate, one, oxigraph, sparql, table, xsd

NUMBERS = [
    *xsd("integer", "0", "2", "7", "-3"),
    *xsd("decimal", "0.1", "2.5", "-2.5", "7"),
    *xsd("double", "0.1", "7", "-1.75", "INF"),
    *xsd("float", "0.1", "2.5"),
]
TEXTS = [*map(literal, ["", "a", "Ab", "a b", "żółw🐢", "en", "12", "1.5", "true", "2020-02-29"])]
MOMENTS = xsd("dateTime", "2020-01-31T10:20:30.5Z", "2020-01-31T05:20:30.5-05:00", "1999-12-31T23:59:59Z")
TERMS = [
    *NUMBERS,
    *TEXTS,
    *MOMENTS,
    *xsd("date", "2020-02-29", "2021-03-01"),
    *xsd("dayTimeDuration", "P1DT2H", "-PT30M"),
    *xsd("yearMonthDuration", "P1Y1M"),
    *xsd("boolean", "true", "false"),
    literal("ab", language="en"),
    literal("b", language="en"),
    literal("b", language="fr"),
    literal("a", "a:t"),
    "<a:a>",
    "<a:b>",
    None,
]
SHARED_CASTS = "string boolean integer decimal float double dateTime date time duration gYear gMonthDay"
FUNCTIONS = sorted(ARITIES.keys() - ASKER_ONLY - CASTS.keys() - {"LIKE", "DIFFERS"})
FUNCTIONS += [f"<{XSD}{name}>" for name in SHARED_CASTS.split()]


def departs(function, x, y):
    """Whether pyoxigraph is known to part from the standards here."""
    kinds = [term and value_of(term).kind for term in (x, y)]
    if function in ("!", "&&", "||", "IF"):  # it gives a tagged string no effective boolean value
        return ValueKind.TAGGED in kinds
    if function in ("<", "<=", ">", ">="):  # it orders any term against itself, and no two booleans
        return kinds == [ValueKind.BOOLEAN] * 2 or (x == y and kinds[0] in (ValueKind.IRI, ValueKind.OPAQUE))
    return {
        "+": kinds == [ValueKind.DURATION, ValueKind.MOMENT],  # it wants the duration second
        "/": x == one("integer", "0") and kinds[1] is ValueKind.DECIMAL,  # it fails on 0 / 2.5
        "REPLACE": y == '""',  # it accepts a pattern that matches the empty string
        "STRLANG": y == '"a"',  # it wants BCP 47, and SPARQL's grammar less
        "SUBSTR": y not in xsd("integer", "2", "7"),  # it takes only positive integers
        f"<{XSD}decimal>": x == one("float", "0.1"),  # it keeps the binary noise
    }.get(function, False)


def alike(ours, theirs):
    if ours == theirs or ours is None or theirs is None:
        return ours == theirs
    left, right = value_of(ours), value_of(theirs)
    if left.tag != right.tag or left.kind not in NUMERIC:
        return False
    return math.isclose(left.data, right.data, rel_tol=1e-15)


@pytest.mark.parametrize("function", FUNCTIONS)
async def test_functions(function):
    calls = [call(function, *(X, Y, X)[:count]) for count in (1, 2, 3) if ARITIES[function].allows(count)]
    if function in ("&&", "||", "IN", "NOT IN"):
        calls = calls[1:]
    for expression in calls:
        pairs = list(itertools.product(TERMS, TERMS if len(expression.arguments) > 1 else [None]))
        pairs = [pair for pair in pairs if not departs(function, *pair)]
        columns = dict(zip("xy", zip(*pairs, strict=True), strict=True))
        theirs = oxigraph(f"({sparql(expression)} AS ?r)", columns)
        for mode in (EXACT, VECTOR):
            results = zip(pairs, await evaluate(expression, columns, mode), theirs, strict=True)
            wrong = [result for result in results if not alike(*result[1:])]
            assert not wrong, str((len(wrong), wrong[:: len(wrong) // 3 + 1])).replace(XSD, "")


@pytest.mark.parametrize("mode", [EXACT, VECTOR])
@pytest.mark.parametrize("pool", [NUMBERS[:8], [*TEXTS, "<a:a>", "<a:a/b>", None], MOMENTS[1:]])
async def test_order_by(pool, mode):
    columns = {"x": random.Random(1).choices([term for term in pool if term != one("decimal", "7")], k=60)}
    rows, context, _ = table(columns, mode)
    order = await sort_order([SortKey(X)], rows, context)
    assert [columns["x"][place] for place in order] == oxigraph("(?x AS ?r)", columns, "ORDER BY ?x")


@pytest.mark.parametrize("mode", [EXACT, VECTOR])
@pytest.mark.parametrize("distinct", [False, True])
@pytest.mark.parametrize("function", ["COUNT", "SUM", "AVG", "MIN", "MAX"])
async def test_aggregates(function, distinct, mode):
    choose = random.Random(2)
    groups = [*range(40), *choose.choices(range(40), k=100)]
    pool = [*NUMBERS[:4], *NUMBERS[5:7], one("double", "-1.75")] * 5 + [None]
    columns = {"x": choose.choices(pool, k=140), "g": [one("integer", str(group)) for group in groups]}
    rows, context, _ = table(columns, mode)
    ids = await aggregate(Aggregate(function, X, distinct), rows, np.array(groups), 40, context)
    theirs = oxigraph(f"({function}({'DISTINCT ' * distinct}?x) AS ?r)", columns, "GROUP BY ?g ORDER BY ?g")
    results = zip(await context.lexicon.texts(ids), theirs, strict=True)
    assert [result for result in results if not alike(*result)] == []
