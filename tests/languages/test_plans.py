"""What the network is asked, as against what the answer is."""

import pytest

from atlas.algebra.query import Call, Conjunction, OneOf, Pattern, Var
from atlas.engine.answer import answer
from atlas.engine.inference import Reasoner
from atlas.languages import parse_query, parse_update
from atlas.languages.terms import number
from atlas.limits import MB, Budget
from atlas.rdf.columns import Quads
from atlas.rdf.terms import RDF_TYPE, RDFS, XSD, literal
from tests.languages.stores import ask_source, tuples
from tests.support.memory import MemorySource

USING = " using namespace e=&e:"


class Recording(MemorySource):
    def __init__(self, statements):
        super().__init__(statements)
        self.asked = []

    async def match(self, conjunction, scope, **options):
        self.asked.append(conjunction)
        return await super().match(conjunction, scope, **options)


@pytest.mark.parametrize(
    "text",
    [
        "select N from {M}e:cores{N}, {S}e:on{X} where 8 < N and M = X and X = &e:m" + USING,
        "?N : (?M, <e:cores>, ?N) AND (?S, <e:on>, ?M) AND (8 < ?N) AND (?M = <e:m>)",
    ],
)
async def test_equalities_enter_the_patterns_and_ranges_stay_plain(text):
    query = await Reasoner().expand(parse_query(text), MemorySource(), False)
    leaf = query.body
    while not isinstance(leaf, Conjunction):
        leaf = leaf.operand
    patterns = (Pattern("<e:m>", "<e:cores>", Var("N")), Pattern(Var("S"), "<e:on>", "<e:m>"))
    assert leaf == Conjunction(patterns, (Call(">", (Var("N"), number("8"))),))


async def test_a_declared_range_costs_a_cast_only_while_some_value_has_no_type():
    source = Recording(
        [("<e:cores>", f"<{RDFS}range>", f"<{XSD}integer>"), ("<e:a>", "<e:cores>", number("9"))]
    )
    reasoner, query = Reasoner(), parse_query("select M from {M}e:cores{N} where N > 8" + USING)

    async def machines():
        source.asked.clear()
        return sorted(tuples(await answer(await reasoner.expand(query, source, False), source)))

    assert await machines() == await machines() == [("<e:a>",)]
    assert [each.constraints for each in source.asked] == [(Call(">", (Var("N"), number("8"))),)]
    await source.change(insert=Quads.of([("<e:b>", "<e:cores>", literal("10"))]))
    assert await machines() == [("<e:a>",), ("<e:b>",)]


async def test_common_ancestors_of_two_variables_need_no_table_of_all_pairs():
    tree = [(f"<e:C{at}>", f"<{RDFS}subClassOf>", f"<e:C{(at - 1) // 10}>") for at in range(1, 1000)]
    typed = [("<e:a>", "<e:p>", "<e:b>"), ("<e:a>", RDF_TYPE, "<e:C111>"), ("<e:b>", RDF_TYPE, "<e:C125>")]
    text = "select nca($C, $D) from {X;$C}e:p{Y;$D}" + USING
    assert tuples(await ask_source(MemorySource(tree + typed, Budget(600, 5 * MB)), text)) == [("<e:C1>",)]


async def test_ten_classes_of_ten_subclasses_are_one_conjunction():
    steps = range(10)
    source = Recording(
        [(f"<e:C{step}_{sub}>", f"<{RDFS}subClassOf>", f"<e:C{step}>") for step in steps for sub in steps]
        + [(f"<e:x{step}>", RDF_TYPE, f"<e:C{step}_{step}>") for step in steps]
        + [(f"<e:x{step}>", "<e:next>", f"<e:x{step + 1}>") for step in steps]
    )
    path = "".join(f".e:next{{X{step};e:C{step}}}" for step in steps[1:])
    assert (await ask_source(source, f"select X9 from e:C0{{X0}}{path}{USING}")).length == 1
    (only,) = source.asked
    assert [len(each.object.terms) for each in only.patterns if isinstance(each.object, OneOf)] == [11] * 10


@pytest.mark.parametrize(
    "condition",
    [
        "N = max(select K from {M}e:cores{K})",
        "count(select X from {X}e:cores{K} where K > N) < 500",
        "M in (select X from {X}e:cores{K} where K = N)",
        "forall K in (select J from {M}e:cores{J}) such that K >= N",
    ],
)
async def test_a_correlated_query_is_not_asked_for_each_row(condition):
    source = Recording([(f"<e:m{at}>", "<e:cores>", number(str(at))) for at in range(100)])
    result = await ask_source(source, f"select M from {{M}}e:cores{{N}} where {condition}{USING}")
    assert result.length == 100
    assert len(source.asked) <= 3


async def test_with_nothing_to_expand_the_source_is_not_touched():
    for request in (parse_query("ask {}"), parse_query("?s : (?s, a, ?c)"), parse_update("clear all")):
        assert await Reasoner().expand(request, None, False) is request


@pytest.mark.parametrize(
    "text",
    [
        "select A from {A}e:p{X}, {B}e:q{Y} where X = Y and A != B",
        "select A from {A}e:p{X} where X = (select Y from e:q{Y})",
        "select A from {A}e:p{X} where exists Y in (select Z from e:q{Z}) such that Y = X",
    ],
)
async def test_equal_objects_are_joined_and_not_crossed(text):
    kinds = [lambda at: f"<e:o{at}>", lambda at: literal(str(at)), lambda at: number(str(at))]
    statements = [(f"<e:{p}{at}>", f"<e:{p}>", kinds[at % 3](at)) for p in "pq" for at in range(1500)]
    assert (await ask_source(MemorySource(statements, Budget(600, 5 * MB)), text + USING)).length == 1500


async def test_a_join_by_value_finds_what_a_filter_does():
    typed = {
        "integer": ["0", "007", "7", "x", "16777217", "9" * 400],
        "decimal": ["0.1", "7.0", "-0.0"],
        "float": ["0.1", "-0", "16777216", "NaN", "INF"],
        "double": ["0.1", "7e0", "-0.0", "1e300", "INF"],
        "byte": ["7"],
        "boolean": ["1", "true"],
        "token": ["7"],
        "anyURI": ["e:a"],
        "dateTime": ["2020-01-01T01:00:00+01:00", "2020-01-01T00:00:00Z"],
    }
    values = ["<e:a>", "_:b", '"7"', '"7"@en', '"e:a"', '"7"^^<e:type>']
    values += [literal(text, XSD + name) for name, texts in typed.items() for text in texts]
    source = MemorySource(
        [("<e:s>", predicate, value) for predicate in ("<e:p>", "<e:q>") for value in values]
    )
    query = parse_query("?x, ?y : (?a, <e:p>, ?x) AND (?b, <e:q>, ?y) AND (?x = ?y)")
    filtered = sorted(tuples(await answer(query, source, rewrites=())))
    assert len(filtered) > len(values)
    assert sorted(tuples(await answer(query, source))) == filtered
