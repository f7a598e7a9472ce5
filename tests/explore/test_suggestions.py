"""The signature against its definition, and the lists against SPARQL on the data."""

import random

import pytest

from atlas.explore import walks
from atlas.explore.signatures import Signatures, build
from atlas.explore.suggestions import ListOptions, Suggester
from atlas.explore.walks import DataTerrain, SignatureTerrain, SuggestionQuery, WalkStep
from atlas.rdf.terms import RDF_TYPE, RDFS, literal, term_id
from tests.explore.graphs import ex, judge, random_graph
from tests.support.memory import MemorySource
from tests.support.waiting import until


def sparse_graph(seed):
    """Few labels and edges, so that many nodes look alike, and some only to a depth."""
    choose = random.Random(seed)
    nodes = [ex(f"n{number}") for number in range(60)]
    quads = [(choose.choice(nodes), ex(choose.choice("pppq")), choose.choice(nodes), None) for _ in range(70)]
    return quads + [(node, RDF_TYPE, ex(choose.choice("AB")), None) for node in choose.sample(nodes, 8)]


def categories_by_definition(quads):
    """The largest relation in which each of two subjects can answer every step of the other."""
    out = {}
    for s, p, o, _ in quads:
        out.setdefault(s, set()).add((p, o))
    types = {s: {o for p, o in edges if p == RDF_TYPE} for s, edges in out.items()}
    alike = {(a, b) for a in out for b in out if types[a] == types[b]}

    def answers(a, b):
        return all(
            any(p == q and ((x, y) in alike or (x not in out and y not in out)) for q, y in out[b])
            for p, x in out[a]
        )

    while unlike := {(a, b) for a, b in alike if not (answers(a, b) and answers(b, a))}:
        alike -= unlike
    return {frozenset(term_id(b) for b in out if (a, b) in alike) for a in out}


async def categories(quads):
    signature = await build(MemorySource(quads), None, 256)
    return {frozenset(signature.subjects[signature.categories == c].tolist()) for c in signature.categories}


@pytest.mark.parametrize("seed", range(25))
async def test_categories_are_those_of_the_definition(seed):
    assert await categories(sparse_graph(seed)) == categories_by_definition(sparse_graph(seed))


async def test_rings_are_one_category_and_a_list_is_one_for_each_item():
    rings = [
        (ex(f"r{n}-{at}"), ex("p"), ex(f"r{n}-{(at + 1) % n}"), None) for n in (1, 2, 7) for at in range(n)
    ]
    chain = [(ex(f"c{at}"), ex("p"), ex(f"c{at + 1}"), None) for at in range(500)]
    assert sorted(map(len, await categories(rings + chain))) == [1] * 500 + [10]
    assert await categories([]) == set()


def random_question(choose, what):
    start = choose.choice(
        [{}, {"types": (ex("A"),)}, {"types": (ex("A"), ex("B"))}, {"subjects": (ex("n1"), ex("n2"))}]
    )
    properties = [(ex("p"),), (ex("p"),), (ex("q"),), (ex("p"), ex("r")), (), (RDF_TYPE,)]
    path = tuple(
        WalkStep(choose.choice(properties), choose.random() < 0.15) for _ in range(choose.randrange(4))
    )
    graphs = choose.choice([None, None, frozenset({0, term_id(ex("g1"))})])
    return SuggestionQuery(
        what, path=path, reverse=what == "properties" and choose.random() < 0.2, graphs=graphs, **start
    )


def as_sparql(question):
    path = question.path or ((WalkStep(),) if question.what == "objects" else ())
    where = f"VALUES ?x0 {{ {' '.join(question.subjects)} }}" if question.subjects else ""
    where += f"?x0 a ?t FILTER(?t IN ({', '.join(question.types)}))" if question.types else ""
    for at, step in enumerate(path):
        first, last = (at + 1, at) if step.reverse else (at, at + 1)
        where += f" ?x{first} {'|'.join(step.properties) or f'?p{at}'} ?x{last} ."
    end = f"?x{len(path)}"
    if question.what == "objects":
        return f"SELECT {end} (COUNT(DISTINCT ?x{len(path) - 1}) AS ?n) {{ {where} }} GROUP BY {end}"
    if question.what == "subjects":
        where = where or "{ ?x0 ?a ?b } UNION { ?b ?a ?x0 }"
        ends = f"{{ SELECT DISTINCT {end} {{ {where} FILTER isIRI({end}) }} }}"
        return f"SELECT {end} (COUNT(?s) AS ?n) {{ {ends} OPTIONAL {{ ?s ?p {end} }} }} GROUP BY {end}"
    last = (
        f"{end} a ?item"
        if question.what == "types"
        else f"?s ?item {end}"
        if question.reverse
        else f"{end} ?item ?o"
    )
    return f"SELECT ?item (COUNT(DISTINCT ?x0) AS ?n) {{ {where} {last} }} GROUP BY ?item"


@pytest.fixture
async def suggester_of():
    opened = []

    def make(source, memory=1 << 30):
        def open_source(budget):
            view = MemorySource(budget=budget)
            view.quads, view.texts = source.quads, source.texts
            return view

        opened.append(Signatures(open_source, memory))
        return Suggester(opened[-1])

    yield make
    for signatures in opened:
        await signatures.close()


@pytest.mark.parametrize("seed", range(10))
async def test_lists_agree_with_the_data_from_either_source(seed, suggester_of):
    quads, choose = (random_graph if seed % 2 else sparse_graph)(seed), random.Random(seed)
    source = MemorySource(quads)
    suggester = suggester_of(source)
    for what in ["types", "properties"] * 8 + ["subjects", "objects"] * 4:
        question = random_question(choose, what)
        judged = judge(quads, as_sparql(question), question.graphs and {None, ex("g1")})
        expected = {term: int(count.split('"')[1]) for term, count in judged if term}
        page = await suggester.suggest(source, question, ListOptions(limit=1000))
        assert {term: count for term, _, count in page.items} == expected, question
        if question.suits_signature:
            summary = SignatureTerrain(await build(source, question.graphs, 256), source.budget)
            for terrain in (summary, DataTerrain(source, question.graphs)):
                ids, counts = await walks.types_or_properties(terrain, question, source.budget)
                found = dict(zip(ids.tolist(), counts.tolist(), strict=True))
                assert found == {term_id(term): count for term, count in expected.items()}, question


async def test_counts_of_more_properties_than_fit_one_word(suggester_of):
    quads = [(ex(f"s{n}"), ex("p"), ex(f"o{n}"), None) for n in range(150)]
    quads += [(ex(f"o{n}"), ex(f"k{k}"), literal(""), None) for n in range(150) for k in range(n + 1)]
    source = MemorySource(quads)
    page = await suggester_of(source).suggest(
        source, SuggestionQuery("properties", path=(WalkStep((ex("p"),)),)), ListOptions(limit=200)
    )
    assert page.items == [(ex(f"k{k}"), f"k{k}", 150 - k) for k in range(150)]


async def test_labels_search_order_and_paging(suggester_of):
    label = f"<{RDFS}label>"
    source = MemorySource(
        [
            (ex("m1"), label, literal("Wyspa", language="pl")),
            (ex("m1"), label, literal("Island", language="en")),
            (ex("zebra"), ex("p"), ex("m1")),
            (ex("Ant/"), ex("p"), ex("m1")),
            (ex("Ant/"), ex("p"), ex("zebra")),
        ]
    )
    suggester = suggester_of(source)

    async def labels(**view):
        page = await suggester.suggest(source, SuggestionQuery("subjects"), ListOptions(**view))
        return [label for _, label, _ in page.items], page.total

    assert await labels() == (["Island", "zebra", "Ant"], 3)
    assert await labels(order="asc", offset=1, limit=1) == (["Island"], 3)
    assert await labels(order="desc") == (["zebra", "Island", "Ant"], 3)
    assert await labels(search="WYS") == await labels(search="m1") == (["Island"], 1)
    assert await labels(search="example") == await labels(search=".*") == ([], 0)
    assert await labels(search="example.org/z") == (["zebra"], 1)
    assert await labels(offset=9) == ([], 3)


async def test_a_write_is_seen_at_once_and_the_signature_catches_up(suggester_of):
    source = MemorySource([(ex(f"s{n}"), RDF_TYPE, ex(f"T{n}")) for n in range(2500)])
    suggester = suggester_of(source)

    async def types():
        return await suggester.suggest(source, SuggestionQuery("types", subjects=(ex("s1"),)), ListOptions())

    async def summarised():
        return (await types()).from_signature

    await until(summarised, 60)
    assert (await suggester.suggest(source, SuggestionQuery("types"), ListOptions())).total == 2500
    source.quads.discard((*map(term_id, (ex("s1"), RDF_TYPE, ex("T1"))), 0))
    assert await types() == ([], 0, False)
    assert (await suggester.suggest(source, SuggestionQuery("types"), ListOptions())).total == 2499
    await until(summarised, 60)
    assert await types() == ([], 0, True)


async def test_data_too_large_to_summarise_is_still_listed(suggester_of, caplog):
    source = MemorySource(random_graph(0))
    suggester = suggester_of(source, memory=100)
    first = await suggester.suggest(source, SuggestionQuery("types"), ListOptions())
    await until(lambda: "--max-query-memory" in caplog.text, 60)
    assert await suggester.suggest(source, SuggestionQuery("types"), ListOptions()) == first
    assert (first.total, first.from_signature) == (3, False)
