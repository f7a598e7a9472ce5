"""The column code gives exactly what the exact code gives, on values chosen to be awkward."""

import itertools
import random

import numpy as np
import polars as pl
import pytest

from atlas.algebra.functions import ARITIES
from atlas.algebra.query import Aggregate, SortKey
from atlas.engine.expressions import aggregate, holds, patterns, sort_order
from atlas.engine.expressions.kernels import SUPPORTED
from atlas.engine.expressions.program import LET
from atlas.limits import Budget
from atlas.rdf.terms import literal
from atlas.rdf.xsd.order import sort_key
from atlas.rdf.xsd.values import value_of
from tests.expressions.support import EXACT, VECTOR, X, Y, call, evaluate, one, table, xsd

SHORT_NUMBERS = [
    *xsd("integer", "0", "-0", "7", "007", "+7", "-3", "16777217", "999999999999999"),
    *xsd("decimal", "0.1", "-0.0", "7.0", ".5", "2.", "0.0000000000001", "1234567.1234567"),
    *xsd("double", "0.1", "-0.0", "7E0", "1e308", "INF", "-INF", "5e-324", "1.e1"),
    *xsd("byte", "7"),
]
NUMBERS = [
    *SHORT_NUMBERS,
    *xsd("integer", "9007199254740993", "9007199254740992", " 7 ", "n/a", "1.0", "1_0"),
    *xsd("decimal", "0.10000000000000000001", "1e1"),
    *xsd("double", "NaN", "inf", "+INF"),
    *xsd("float", "0.1", "16777216", "1e39", "-0"),
    *xsd("byte", "300"),
]
SHORT_MOMENTS = [
    *xsd("dateTime", "2020-01-01T00:00:00Z", "2020-01-01T01:30:00+01:30", "2019-12-31T23:30:00-00:30"),
    *xsd("dateTime", "2020-01-01T14:00:00", "2020-01-01T14:00:00.000001", "0000-02-29T00:00:00Z"),
    *xsd("date", "2020-01-01", "2020-01-01Z", "2020-01-03-05:00"),
]
MOMENTS = [
    *SHORT_MOMENTS,
    *xsd("dateTime", "2019-12-31T24:00:00Z", "2021-02-29T00:00:00Z", "12020-01-01T00:00:00Z", "2020-01-01"),
    *xsd("dateTimeStamp", "2020-01-01T00:00:00Z"),
    *xsd("dayTimeDuration", "PT1H"),
]
TEXTS = [
    *map(literal, ["", "a", "A", "a b", "a!", 'a"b', "a\nb", "a\\n", "żółw🐢", "\uffee", "en-GB", "İ", "7"]),
    literal("a", language="en"),
    literal("b", language="en"),
    literal("a", language="en-gb"),
    literal("", language="fr"),
]
OTHERS = ["<a:a>", "<a:a/b>", "_:a", "_:b", literal("a", "a:t"), literal("b", "a:t"), None]
TERMS = [*NUMBERS, *MOMENTS, *TEXTS, *OTHERS, *xsd("boolean", "true", "0", "maybe")]
PAIRS = dict(zip("xy", zip(*itertools.product(TERMS, TERMS), strict=True), strict=True))
FEW_PAIRS = {name: column[::7] for name, column in PAIRS.items()}


async def check(expression, columns):
    exact, fast = [await evaluate(expression, columns, mode) for mode in (EXACT, VECTOR)]
    rows = zip(*columns.values(), exact, fast, strict=True)
    assert [row for row in rows if row[-1] != row[-2]] == [], expression
    masks = [await holds(expression, *table(columns, mode)[:2]) for mode in (EXACT, VECTOR)]
    assert masks[0].tolist() == masks[1].tolist(), expression


@pytest.mark.parametrize("function", sorted(SUPPORTED))
async def test_each_kernel_agrees_with_the_exact_code(function):
    if ARITIES[function].allows(1):
        await check(call(function, X), {"x": TERMS})
    if ARITIES[function].allows(2):
        await check(call(function, X, Y), PAIRS)
        for constant in ('"a"', '"*"', '"en"', '"("', '""', one("decimal", "0.1"), "<a:a>"):
            await check(call(function, X, constant), {"x": TERMS})
    if ARITIES[function].allows(3):
        for third in (X, '"a"', '"$0$0"', one("integer", "2")):
            await check(call(function, X, Y, third), PAIRS if function != "REPLACE" else FEW_PAIRS)
            await check(call(function, X, '"a"', third), {"x": TERMS})


@pytest.mark.parametrize("seed", range(3))
def test_quick_patterns_agree_with_polars(seed):
    choose, budget, taken = random.Random(seed), Budget(), 0
    pieces = [
        *"ab1 .^$|*+?()()",
        "[a-c]",
        "[^b]",
        "[a-]",
        "\\d",
        "\\w",
        "\\b",
        "\\s",
        "\\.",
        "{2}",
        "{1,}",
        "*?",
        "(?:",
        "\\n",
    ]
    texts = ["".join(choose.choices("aabB1 .-\n_", k=choose.randrange(7))) for _ in range(25)]
    for _ in range(300):
        pattern, flags = (
            "".join(choose.choices(pieces, k=choose.randint(1, 6))),
            choose.choice(["", "", *"ismq"]),
        )
        if (found := patterns.quickly("REGEX", texts, (pattern, flags))) is not None:
            wanted = patterns.search(pl.Series(texts), patterns.for_test("REGEX", pattern, flags), budget)
            assert found == wanted.to_list(), (pattern, flags)
            taken += 1
        if (found := patterns.quickly("REPLACE", texts, (pattern, "<$1\\$$0>", flags))) is not None:
            wanted = patterns.replace(pl.Series(texts), pattern, "<$1\\$$0>", flags, budget)
            assert found == wanted.to_list(), (pattern, flags)
    assert taken > 30


def random_expression(choose, depth):
    if not depth:
        return choose.choice([X, Y, X, Y, choose.choice(SHORT_NUMBERS), choose.choice(TEXTS), "<a:a>"])
    function = choose.choice(
        [*sorted(SUPPORTED), *"+-*/+-*<=", "&&", "||", "STR", "IF", "MD5", "STRDT", "TZ"]
    )
    count = choose.choice([count for count in (1, 2, 3) if ARITIES[function].allows(count)])
    return call(function, *(random_expression(choose, choose.randrange(depth)) for _ in range(count)))


@pytest.mark.parametrize("seed", range(10))
async def test_nested_kernels_agree_with_the_exact_code(seed):
    choose = random.Random(seed)
    columns = {name: choose.choices(TERMS + SHORT_NUMBERS * 4, k=150) for name in "xy"}
    for _ in range(15):
        await check(random_expression(choose, 3), columns)


@pytest.mark.parametrize("seed", range(5))
async def test_a_chain_of_definitions_gives_what_separate_binds_would(seed):
    choose = random.Random(seed)
    columns = {name: choose.choices(TERMS + SHORT_NUMBERS * 4, k=100) for name in "xy"}
    for _ in range(10):
        first, second, result = (random_expression(choose, 2) for _ in range(3))
        bound = columns | {"x": await evaluate(first, columns)}
        bound["y"] = await evaluate(second, bound)
        for mode in (EXACT, VECTOR):
            chain = call(LET, X, first, Y, second, result)
            assert await evaluate(chain, columns, mode) == await evaluate(result, bound), chain


async def test_a_column_is_not_mistaken_for_an_earlier_one_with_the_same_terms():
    texts = [literal("a" * (number % 500)) for number in range(3_000)]
    for column in (texts, texts, texts[::-1]):
        lengths = await evaluate(call("STRLEN", X), {"x": column}, VECTOR)
        assert lengths == [one("integer", str(len(text) - 2)) for text in column]


POOLS = [TERMS, SHORT_NUMBERS, NUMBERS, SHORT_NUMBERS[:15], SHORT_MOMENTS + TEXTS + OTHERS + SHORT_NUMBERS]


@pytest.mark.parametrize("mode", [EXACT, VECTOR])
@pytest.mark.parametrize("pool", POOLS)
async def test_sorting_agrees_with_a_stable_sort_of_the_values(pool, mode):
    choose = random.Random(len(pool))
    columns = {name: choose.choices(pool, k=300) for name in "xy"}
    keys = {name: [sort_key(term and value_of(term)) for term in terms] for name, terms in columns.items()}
    expected = sorted(sorted(range(300), key=keys["y"].__getitem__), key=keys["x"].__getitem__, reverse=True)
    for limit in (None, 0, 1, 17, 500):
        rows, context, _ = table(columns, mode)
        order = await sort_order([SortKey(X, descending=True), SortKey(Y)], rows, context, limit)
        assert order.tolist() == expected[:limit]


@pytest.mark.parametrize("function", ["SUM", "AVG", "MIN", "MAX", "GROUP_CONCAT"])
@pytest.mark.parametrize("pool", POOLS)
async def test_aggregates_agree_with_the_exact_code(function, pool):
    choose = random.Random(len(pool))
    columns, groups = {"x": choose.choices(pool, k=400)}, np.array(choose.choices(range(150), k=400))
    results = []
    for mode in (EXACT, VECTOR, 300):  # the last has many rows, and few values
        rows, context, _ = table(columns, mode)
        ids = await aggregate(Aggregate(function, X), rows, groups, 151, context)
        results.append((await context.lexicon.texts(ids)).to_list())
    assert results[0] == results[1] == results[2]
    assert any(results[0])


@pytest.mark.parametrize("ending", ["#integer>", "#decimal>", "#date>", "#dateTime>", '"', "@en", "a>", "t>"])
async def test_columns_of_one_kind_agree_with_the_exact_code(ending):
    terms = [term for term in TERMS if term and term.endswith(ending)]
    for expression in (call("STR", X), call("DATATYPE", X), call("LANG", X), call("<=", X, terms[0])):
        await check(expression, {"x": terms})
