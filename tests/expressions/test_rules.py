"""Results worked out from XSD, XPath and SPARQL, where pyoxigraph cannot judge; and what evaluation costs."""

import datetime
import random
import re

import numpy as np
import polars as pl
import pytest

from atlas.algebra.query import Aggregate, SortKey
from atlas.engine.expressions import aggregate, compute, holds, patterns, sort_order
from atlas.errors import DeadlineExceeded, LimitExceeded
from atlas.limits import Budget
from atlas.rdf.terms import XSD, literal, term_id
from tests.expressions.support import EXACT, VECTOR, X, Y, call, evaluate, one, table, xsd

T, F = xsd("boolean", "true", "false")
HUGE = "9" * 5000
s = literal


def i(form):
    return one("integer", str(form))


def d(form):
    return one("decimal", form)


def e(form):
    return one("double", form)


def at(form):
    return one("dateTime", form)


def to(name):
    return f"<{XSD}{name}>"


CASES = [
    ("=", [i("007"), one("byte", "7")], T),
    ("SAMETERM", [i("007"), i(7)], F),
    ("STR", [i("007")], s("007")),
    ("+", [i(HUGE), i(1)], i("1" + "0" * 5000)),
    ("<", [i(2**53), i(2**53 + 1)], T),
    ("-", [d("0." + "0" * 40 + "3"), d("0." + "0" * 40 + "1")], d("0." + "0" * 40 + "2")),
    ("/", [i(1), i(3)], d("0." + "3" * 18)),
    ("/", [i(1), i(2**70)], d("0." + str(5**70).zfill(70))),
    ("/", [i(0), d("2.5")], d("0")),
    ("/", [i(1), i(0)], None),
    ("/", [i(1), e("-0.0")], e("-INF")),
    ("/", [e("0"), i(0)], e("NaN")),
    ("*", [i(HUGE), e("1")], e("INF")),
    ("*", [one("float", "3e38"), i(2)], one("float", "INF")),
    ("=", [e("NaN"), e("NaN")], F),
    ("!=", [e("NaN"), e("NaN")], T),
    (">=", [e("NaN"), i(1)], F),
    ("=", [e("-0.0"), i(0)], T),
    ("=", [one("float", "0.1"), d("0.1")], T),
    ("=", [one("float", "0.1"), e("0.1")], F),
    ("ROUND", [e("-0.5")], e("-0.0E0")),
    ("ROUND", [e("0.49999999999999994")], e("0.0E0")),
    ("<", [F, T], T),
    ("<=", ["<a:a>", "<a:a>"], None),
    ("!", [s("a", language="en")], F),
    ("!", [i("n/a")], T),
    ("ISNUMERIC", [one("byte", "128")], F),
    ("=", [i("n/a"), i("n/a")], T),
    ("=", [i("n/a"), i(1)], None),
    ("=", [i("٣"), i(3)], None),
    ("IN", [call("/", i(1), i(0))], F),
    ("<", [at("-0001-12-31T23:59:59Z"), at("0000-01-01T00:00:00Z")], T),
    (">", [at("123456789012-01-01T00:00:00Z"), at("9999-12-31T23:59:59Z")], T),
    ("<", [at("2020-01-01T00:00:00.1234567890123Z"), at("2020-01-01T00:00:00.1234567890124Z")], T),
    ("=", [at("1999-12-31T24:00:00"), at("2000-01-01T00:00:00")], T),
    ("<", [at("2020-01-01T00:00:00"), at("2020-01-01T14:00:00Z")], None),
    ("<", [at("2020-01-01T00:00:00"), at("2020-01-01T14:00:01Z")], T),
    ("YEAR", [at("1900-02-29T00:00:00")], None),
    ("YEAR", [at("-0044-03-15T12:00:00")], i(-44)),
    ("+", [one("yearMonthDuration", "P1M"), one("date", "2024-01-31")], one("date", "2024-02-29")),
    ("<", xsd("duration", "P1M", "P30D"), None),
    ("<", xsd("duration", "P1M", "P32D"), T),
    ("=", xsd("duration", "P1D", "PT24H"), T),
    (to("byte"), [i(128)], None),
    (to("integer"), [e("1e20")], i(10**20)),
    (to("integer"), [s(" +07 ")], i(7)),
    (to("decimal"), [one("float", "0.1")], d("0.1")),
    (to("string"), [e("1e20")], s("1.0E20")),
    ("SUBSTR", [s("12345"), d("1.5"), d("2.6")], s("234")),
    ("SUBSTR", [s("12345"), i(-3), i(5)], s("1")),
    ("SUBSTR", [s("12345"), e("-INF"), e("INF")], s("")),
    ("STRLANG", [s("a"), s('en" .')], None),
    ("STRLANG", [s("a"), s("en-GB")], '"a"@en-gb'),
    ("IRI", [s("../b#c")], "<atlas://local/b#c>"),
    ("IRI", [s("a> <b")], None),
    ("<a:unknown>", [i(1)], None),
    ("LIKE", [s("BLAST\n2"), s("blast*")], T),
    ("LIKE", [s("a blast"), s("blast*")], F),
    ("LIKE", [s("abc"), s("a.c")], F),
    ("LIKE", ["<http://a/Żółw>", s("*żółw")], T),
    ("LIKE", [i(16), s("1*")], T),
    ("LIKE", ["_:a", s("*")], None),
    ("DIFFERS", [i(1), d("1.5")], T),
    ("DIFFERS", [i(1), e("1")], F),
    ("DIFFERS", [i(1), s("a")], None),
    ("DIFFERS", ["<a:a>", s("a")], None),
    ("DIFFERS", ["<a:a>", "_:a"], T),
    ("REGEX", [s("a" * 5000 + "!"), s("^(a+)+$")], F),
    ("REGEX", [s("aa"), s(r"(a)\1")], T),
    ("REGEX", [s("aa\n"), s(r"(a)\1$")], F),
    ("REGEX", [s("aA\nb"), s(r"(a)\1$"), s("im")], T),
    ("REGEX", [s("b0"), s(r"^(a)?b\10$")], T),
    ("REGEX", [s("aa"), s(r"(a)\2")], None),
    ("REGEX", [s("a"), s("(")], None),
    ("REGEX", [s("Żółw_1"), s(r"^\w{1,255}$")], T),
    ("REGEX", [s("a" * 256), s(r"^\w{1,255}$")], F),
    ("REGEX", [s("be"), s(r"^[\w-[aeiou]]{1,999}$")], F),
    ("REGEX", [s("b|"), s(r"^[\w||-[aeiou]]{1,999}$")], T),
    ("REGEX", [s("ab"), s("a(?!b)")], F),
    ("REGEX", [s("aἀé"), s(r"^\p{IsBasicLatin}\p{IsGreekExtended}[\p{IsLatin-1Supplement}]$")], T),
    ("REGEX", [s("ἀ"), s(r"\P{IsGreek}")], T),
    ("REPLACE", [s("a aa bB"), s(r"(\w)\1"), s(r"$1$2\$"), s("i")], s("a a$ b$")),
    ("REGEX", [s("a"), s("a"), s("z")], None),
    ("REGEX", [s("a\rc"), s("a.c")], F),
    ("REGEX", [s("e"), s("[a-z-[aeiou]]")], F),
    ("REGEX", [s("b"), s("[a-z-[aeiou]]")], T),
    ("REGEX", [s("e"), s("^[a-z-[a-f-[e]]]$")], T),
    ("REGEX", [s("1"), s("[^a-z-[0-9]]")], F),
    ("REGEX", [s("&"), s("[a&&b]")], T),
    ("REPLACE", [s("*+,-./"), s("[+--]"), s("")], s("*./")),
    ("REPLACE", [s("*+,-./"), s("[--/]"), s("")], s("*+,")),
    ("REPLACE", [s("*+,-./"), s("[^--/]"), s("")], s("-./")),
    ("REGEX", [s("a b#"), s("a [ ] b #"), s("x")], T),
    ("REGEX", [s("x-1"), s(r"^\i\c*$")], T),
    ("REPLACE", [s("abc"), s("(b)"), s(r"[$1x$10\$\\]")], s("a[bxb0$\\]c")),
    ("REPLACE", [s("abc"), s("b"), s("$0$0")], s("abbc")),
    ("REPLACE", [s("a.c"), s("."), s("$0"), s("q")], s("a$0c")),
    ("REPLACE", [s("abc"), s("x*"), s("-")], None),
    ("REPLACE", [s("abc"), s("b"), s("$")], None),
]


@pytest.mark.parametrize(("function", "arguments", "expected"), CASES, ids=range(len(CASES)))
async def test_rule(function, arguments, expected):
    for mode in (EXACT, VECTOR):
        assert await evaluate(call(function, *arguments), None, mode) == [expected]


@pytest.mark.parametrize(
    ("pattern", "text", "expected"),
    [
        (r"[\w-.]", "a-b.c@d", "@"),
        (r"[()-\s]", "(555) 123-4567", "5551234567"),
        (r"[+-\d]", "+1-2,a", ",a"),
        (r"[\p{L}-']", "O'Neil-Smith 2", " 2"),
        (r"[\w-.](?=@)", "a-@b", "a@b"),
    ],
)
async def test_a_hyphen_beside_a_class_is_itself_whatever_the_other_rows_hold(pattern, text, expected):
    for texts in ([text], [text, "Żółw"]):
        for mode in (EXACT, VECTOR):
            found = await evaluate(call("REPLACE", X, s(pattern), s("")), {"x": list(map(s, texts))}, mode)
            assert found[0] == s(expected)


@pytest.mark.parametrize("pattern", ["((a{999}){999}){999}", "a{99999999999}"])
async def test_a_pattern_that_cannot_be_run_is_an_error(pattern):
    with pytest.raises(LimitExceeded, match="regular expression is too large"):
        await evaluate(call("REGEX", s("a"), s(pattern)))


def test_backtracking_stops_at_the_deadline():
    with pytest.raises(DeadlineExceeded):
        patterns.search(pl.Series(["a" * 60 + "!"]), r"^(a|aa)+\1$", Budget(0.3))


async def test_the_calendar_agrees_with_datetime():
    choose = random.Random(0)
    start = datetime.datetime(1, 1, 1)
    seconds = [choose.randrange(9998 * 365 * 86_400) for _ in range(300)]
    sums = call("+", at(start.isoformat()), X)
    found = await evaluate(sums, {"x": [one("dayTimeDuration", f"PT{n}S") for n in seconds]})
    assert found == [at((start + datetime.timedelta(seconds=n)).isoformat()) for n in seconds]


async def test_tests_on_ids_fetch_no_text():
    rows, context, fetched = table({"x": ["<a:a>", "<a:b>", None, i(1)], "y": ["<a:a>", None, None, i(2)]})
    either = call("||", call("!", call("BOUND", Y)), call("SAMETERM", X, Y))
    assert (await holds(either, rows, context)).tolist() == [True, True, True, False]
    assert (await holds(call("!=", "<a:a>", X), rows, context)).tolist() == [False, True, False, True]
    assert (await holds(call("IN", X, "<a:b>", "<a:c>"), rows, context)).tolist() == [
        False,
        True,
        False,
        False,
    ]
    counts = await aggregate(Aggregate("COUNT", X, distinct=True), rows, np.zeros(4, np.intp), 1, context)
    assert counts.tolist() == [term_id(i(3))]
    assert fetched == []
    both = call("&&", call("ISIRI", X), call("!", call("BOUND", Y)))
    assert (await holds(both, rows, context)).tolist() == [False, True, False, False]
    assert fetched == [term_id("<a:b>")]


async def test_later_sort_keys_are_read_only_for_rows_still_tied_within_the_limit():
    rows, context, fetched = table(
        {"x": [i(n // 2) for n in range(1, 100)], "y": [s(f"{-n}") for n in range(99)]}
    )
    assert (await sort_order([SortKey(X), SortKey(Y, descending=True)], rows, context, 2)).tolist() == [0, 2]
    assert set(fetched) & set(rows["y"].tolist()) == set(rows["y"][1:3].tolist())


async def test_volatile_functions_differ_between_equal_rows_and_now_does_not():
    columns = {"x": [s("a")] * 50}
    for function in ("RAND", "UUID", "STRUUID", "BNODE"):
        assert len(set(await evaluate(call(function), columns))) == 50
    (now,) = set(await evaluate(call("STR", call("NOW")), columns))
    assert re.fullmatch(r'"\d{4}-.*Z"', now)


async def test_a_labelled_blank_node_is_one_node_in_a_solution():
    rows, context, _ = table({"x": [s("a"), s("a")]})
    first = await compute(call("BNODE", X), rows, context)
    again = await compute(call("BNODE", s("a")), rows.with_column("b", first), context)
    elsewhere = await compute(call("BNODE", X), rows, context)
    assert first.tolist() == again.tolist()
    assert len({*first.tolist(), *elsewhere.tolist()}) == 4


@pytest.mark.parametrize(
    ("function", "expected"),
    [("COUNT", i(0)), ("SUM", i(0)), ("AVG", i(0)), ("GROUP_CONCAT", s("")), ("MIN", None), ("SAMPLE", None)],
)
async def test_an_empty_group(function, expected):
    rows, context, _ = table({"x": []})
    ids = await aggregate(Aggregate(function, X), rows, np.zeros(0, np.intp), 1, context)
    assert (await context.lexicon.texts(ids)).to_list() == [expected]


async def test_a_long_sum_is_not_nesting():
    expression = X
    for _ in range(5000):
        expression = call("+", expression, i(1))
    assert await evaluate(expression, {"x": [i(1)]}) == [i(5001)]


async def test_many_rows_cross_batches_and_threads():
    numbers = [i(n) if n % 7 else i(n + 10**30) for n in range(30_000)]
    found = await evaluate(call("*", X, i(2)), {"x": numbers}, 400)
    assert found == [i(2 * n if n % 7 else 2 * (n + 10**30)) for n in range(30_000)]


async def test_results_that_would_not_fit_are_refused():
    text = {"x": [s("a" * 100_000)]}
    with pytest.raises(LimitExceeded, match="REPLACE"):
        await evaluate(call("REPLACE", X, s("a"), X), text)
    with pytest.raises(LimitExceeded, match="CONCAT"):
        await evaluate(call("CONCAT", *[X] * 50), text, budget=Budget(memory=1 << 20))
    with pytest.raises(LimitExceeded, match="digits"):
        await evaluate(call("*", X, X), {"x": [i("7" * 600_000)]})
    with pytest.raises(DeadlineExceeded):
        await evaluate(call("STRLEN", X), text, budget=Budget(seconds=-1))


async def test_long_texts_match_like_short_ones():
    texts = ["ab" * 50_000, "b", *("a" * 9_000 + f"b{n}" for n in range(8)), "ba" * 60_000]
    found = await evaluate(call("REPLACE", X, s("a+(b)"), s("$1-")), {"x": [s(text) for text in texts]})
    assert found == [s(re.sub("a+(b)", r"\1-", text)) for text in texts]


async def test_a_pattern_that_would_take_minutes_stops_at_the_deadline():
    searching_again = call("REPLACE", X, s(".*[^A-Z]|[A-Z]"), s(""))
    with pytest.raises(DeadlineExceeded):
        await evaluate(searching_again, {"x": [s("A" * 2_000_000)]}, budget=Budget(seconds=1))
