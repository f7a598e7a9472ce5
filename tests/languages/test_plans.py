"""What the network is asked, as against what the answer is."""

import pytest

from atlas.algebra.query import Call, Conjunction, OneOf, Pattern, Var
from atlas.engine.inference import Reasoner
from atlas.languages import parse_query, parse_update
from atlas.languages.terms import number
from atlas.rdf.terms import RDF_TYPE, RDFS
from tests.languages.stores import ask_source
from tests.support.memory import MemorySource

USING = " using namespace e=&e:"


class Recording(MemorySource):
    def __init__(self, statements):
        super().__init__(statements)
        self.asked = []

    async def match(self, conjunction, scope, **options):
        if not any(str(pattern.predicate).startswith(f"<{RDFS}") for pattern in conjunction.patterns):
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
