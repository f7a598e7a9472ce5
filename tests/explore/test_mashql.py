"""Each construct of MashQL's definition, against SPARQL that was written separately and run by pyoxigraph."""

import json
from importlib.resources import files

import jsonschema
import pytest

from atlas.engine.answer import answer
from atlas.errors import BadQuery, LimitExceeded
from atlas.languages import mashql
from tests.explore.graphs import EX, ex, judge, random_graph
from tests.support.memory import MemorySource

SCHEMA = jsonschema.Draft202012Validator(json.loads(files(mashql).joinpath("schema.json").read_text()))


def node(variable=None, *restrictions, **more):
    named = {"variable": variable, "output": True} if variable else {}
    return {**named, "restrictions": list(restrictions), **more}


def has(name, target=None, **more):
    return {"property": name, "object": target or {}, **more}


def maybe(name, target=None, **more):
    return has(name, target, modality="maybe", **more)


def without(name, target=None, **more):
    return has(name, target, modality="without", **more)


def filtered(name, test):
    return node("S", has(name, node("O", filter=test)))


CASES = {
    "variable subject": (node("S", has(":p", node("O"))), "?S ?O { ?S :p ?O }"),
    "bare subject": ({}, "?S { ?S ?p ?o }"),
    "instance": ({"is": ":n1", "restrictions": [has(":p", node("O"))]}, "?O { :n1 :p ?O }"),
    "type": (node("S", any=":A"), "?S { ?S a :A }"),
    "object type": (node("S", has(":p", {"any": ":B"})), "?S { ?S :p [ a :B ] }"),
    "object instance": (node("S", has(":r", {"is": ":n2"})), "?S { ?S :r :n2 }"),
    "variable property": (
        node("S", has({"variable": "P", "output": True}, {"is": ":n2"})),
        "?S ?P { ?S ?P :n2 }",
    ),
    "chosen outputs": ({"variable": "S", "restrictions": [has(":p", node("O"))]}, "?O { ?S :p ?O }"),
    "one variable twice": (
        node("S", has(":p", node("O")), has(":q", node("O"))),
        "?S ?O { ?S :p ?O; :q ?O }",
    ),
    "maybe": (
        node("S", maybe(":age", node("A", filter={"moreThan": 2})), has(":p")),
        "?S ?A { ?S :p [] OPTIONAL { ?S :age ?A FILTER(?A > 2) } }",
    ),
    "only maybe": (node("S", maybe(":r", node("O"))), "?S ?O { ?S ?p ?o OPTIONAL { ?S :r ?O } }"),
    "maybe within maybe": (
        node("S", maybe(":p", node("O", maybe(":age", node("A")), has(":q"))), any=":A"),
        "?S ?O ?A { ?S a :A OPTIONAL { ?S :p ?O . ?O :q [] OPTIONAL { ?O :age ?A } } }",
    ),
    "without": (
        node("S", has(":p"), without(":q")),
        "?S { ?S :p [] OPTIONAL { ?S :q ?x } FILTER(!BOUND(?x)) }",
    ),
    "without a path": (
        node("S", without(":p", {"any": [":A", ":B"], "restrictions": [without(":age")]})),
        "?S { ?S ?p ?o MINUS { ?S :p ?x . { ?x a :A } UNION { ?x a :B } MINUS { ?x :age ?a } } }",
    ),
    "equals": (
        filtered(":name", {"equals": "Malta"}),
        "?S ?O { ?S :name ?O, 'Malta' FILTER sameTerm(?O, 'Malta') }",
    ),
    "equals awkward text": (
        filtered(":name", {"equals": 'a "b"\n}'}),
        """?S ?O { VALUES ?O { 'a "b"\\n}' } ?S :name ?O }""",
    ),
    "equals in a language": (
        filtered(":name", {"equals": {"value": "Malta", "language": "EN"}}),
        "?S ?O { ?S :name ?O FILTER(STR(?O) = 'Malta' && LANG(?O) = 'en') }",
    ),
    "equals a variable": (
        node(
            "S", has(":age", node("A", filter={"equals": {"variable": "B"}})), has(":size", {"variable": "B"})
        ),
        "?S ?A { ?S :age ?A; :size ?A }",
    ),
    "contains": (filtered(":name", {"contains": "ALTA"}), "?S ?O { ?S :name ?O FILTER REGEX(?O, 'alta') }"),
    "contains in a language": (
        filtered(":name", {"contains": {"value": "alt", "language": "en"}}),
        "?S ?O { ?S :name ?O FILTER(LANG(?O) = 'en') }",
    ),
    "contains of a datatype": (
        filtered(":size", {"contains": {"value": "2", "datatype": "xsd:integer"}}),
        "?S ?O { ?S :size ?O FILTER(?O = 2) }",
    ),
    "more than": (filtered(":age", {"moreThan": 2.5}), "?S ?O { ?S :age ?O FILTER(2.5 < ?O) }"),
    "less than": (
        filtered(":age", {"lessThan": {"value": "3", "datatype": "xsd:byte"}}),
        "?S ?O { ?S :age ?O FILTER(3 > ?O) }",
    ),
    "between": (filtered(":size", {"between": [2, 4]}), "?S ?O { ?S :size ?O FILTER(ABS(?O - 3) <= 1) }"),
    "one of": (
        filtered(":r", {"oneOf": ["Malta", {"iri": ":n1"}]}),
        "?S ?O { VALUES ?O { 'Malta' :n1 } ?S :r ?O }",
    ),
    "not": (
        filtered(":size", {"not": {"between": [2, 4]}}),
        "?S ?O { ?S :size ?O FILTER(?O < 2 || ?O > 4) }",
    ),
    "compared from a maybe and a without": (
        node(
            "S",
            maybe(":age", node("A", filter={"lessThan": {"variable": "B"}})),
            without(":size", {"filter": {"moreThan": {"variable": "B"}}}),
            has(":size", node("B")),
        ),
        "?S ?A ?B { { SELECT ?S (MAX(?x) AS ?B) { ?S :size ?x } GROUP BY ?S } "
        "OPTIONAL { ?S :age ?A FILTER(?A < ?B) } }",
    ),
    "nested path": (
        node("S", has(":p", node(None, has(":q", node(None, has(":name", node("N"))))))),
        "?S ?N { ?S :p/:q/:name ?N }",
    ),
    "union of objects": (
        node("S", has(":r", {"is": [":n1", ":n2"]})),
        "?S { { ?S :r :n1 } UNION { ?S :r :n2 } }",
    ),
    "union of properties": (
        node("S", has([":age", ":size"], node("O"))),
        "?S ?O { { ?S :age ?O } UNION { ?S :size ?O } }",
    ),
    "union of subjects": (
        node("S", has(":p", node("O")), **{"is": [":n1", ":n2", ":n3"]}),
        "?S ?O { ?S :p ?O FILTER(?S = :n1 || ?S = :n2 || ?S = :n3) }",
    ),
    "union of queries": (
        [node("S", has(":age", node("A")), any=":A"), node("S", has(":name", node("N")), any=":B")],
        "?S ?A ?N { { ?S a :A; :age ?A } UNION { ?S a :B; :name ?N } }",
    ),
    "reverse": (
        node("S", has([":p", ":q"], node("O"), reverse=True), any=":A"),
        "?S ?O { ?S a :A; ^:p|^:q ?O }",
    ),
}


def compiled(subject, construct=False, **more):
    query = {"prefixes": {"": EX}, "union" if isinstance(subject, list) else "subject": subject, **more}
    SCHEMA.validate(query)
    return mashql.to_algebra(mashql.read(json.dumps(query), 128), 128, construct=construct)


async def rows(quads, subject, **more):
    solutions = await answer(compiled(subject, **more), MemorySource(quads))
    return sorted(zip(*solutions.columns.values(), strict=True), key=str)


@pytest.mark.parametrize("name", CASES)
async def test_construct_agrees_with_separately_written_sparql(name):
    subject, sparql = CASES[name]
    found = 0
    for seed in range(6):
        quads = random_graph(seed)
        expected = judge(quads, "SELECT DISTINCT " + sparql)
        assert await rows(quads, subject) == expected
        found += len(expected)
    assert found


@pytest.mark.parametrize("name", CASES)
async def test_a_saved_result_holds_only_real_statements_and_enough_to_answer_again(name):
    subject, quads = CASES[name][0], random_graph(7)
    kept = (await answer(compiled(subject, construct=True), MemorySource(quads))).frame.rows()
    assert set(kept) <= {quad[:3] for quad in quads}
    if name not in ("bare subject", "only maybe", "without a path"):  # these match subjects with no statement
        assert await rows(kept, subject) == await rows(quads, subject)


async def test_sources_and_limit():
    quads, (subject, sparql) = random_graph(0), CASES["nested path"]
    both = await rows(quads, subject, **{"from": [":g1", ":g2"]})
    assert (
        both == judge(quads, "SELECT DISTINCT " + sparql, {ex("g1"), ex("g2")}) != await rows(quads, subject)
    )
    assert len(await rows(quads, subject, limit=3)) == 3


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ({}, "needs either a subject"),
        ({"subject": {"restriction": []}}, "subject has the unknown key 'restriction': use restrictions"),
        ({"subject": {"is": "a:b> } #"}}, "subject.is is .* not an absolute IRI"),
        ({"subject": {"is": []}}, "not empty"),
        ({"subject": {"variable": "a b"}}, "must start with a letter"),
        ({"subject": {"output": True}}, "needs a variable"),
        ({"subject": node("S", {})}, r"restrictions\[0\] needs a property"),
        ({"subject": node("S", has("a:p", modality="never"))}, "maybe or without"),
        ({"subject": filtered("a:p", {"between": [1]})}, "needs two values"),
        ({"subject": filtered("a:p", {"equals": None})}, "must be a string, number"),
        ({"subject": filtered("a:p", {"equals": 1, "contains": "a"})}, "exactly one"),
        ({"subject": filtered("a:p", {"equals": {"value": "", "language": "e n"}})}, "not a language tag"),
        ({"subject": {}, "limit": -1}, "whole number"),
        ({"subject": {}, "prefixes": {"a b": EX}}, "not a prefix"),
    ],
)
def test_the_reader_and_the_schema_refuse_the_same_forms(query, message):
    assert not SCHEMA.is_valid(query)
    with pytest.raises(BadQuery, match=message):
        mashql.read(json.dumps(query), 128)


def test_mistakes_of_meaning_and_of_syntax():
    with pytest.raises(BadQuery, match="inside a without"):
        compiled(node("S", without(":p", node("O"))))
    with pytest.raises(BadQuery, match="variable Q, which nothing binds"):
        compiled(filtered(":p", {"equals": {"variable": "Q"}}))
    with pytest.raises(BadQuery, match="line 2, column 13: MashQL is JSON"):
        mashql.read('{\n "subject": ,}', 128)
    with pytest.raises(BadQuery, match="given twice"):
        mashql.read('{"subject": {}, "subject": {}}', 128)
    for depth in (129, 100_000):
        with pytest.raises(LimitExceeded, match="--max-nesting"):
            mashql.read(
                '{"subject":'
                + '{"restrictions":[{"property":"a:p","object":' * depth
                + "{}"
                + "}]}" * depth
                + "}",
                128,
            )
