"""RDFS at query time, against a closure computed by applying the rules until nothing is new."""

import random
from collections import Counter

import pyoxigraph
import pytest

from atlas.algebra import query as algebra
from atlas.algebra.walk import nodes
from atlas.engine.inference import SCHEMA_PREDICATES, Reasoner
from atlas.errors import LimitExceeded
from atlas.languages import parse_query
from atlas.limits import MB, Budget
from atlas.rdf.terms import RDF_TYPE, is_iri, is_literal
from atlas.server.requests.datasets import GraphChoice
from tests.languages.stores import GRID, PROLOGUE, USING, ask_source, tuples
from tests.support.memory import MemorySource

pytestmark = pytest.mark.asyncio(loop_scope="module")

SUBCLASS, SUBPROPERTY, DOMAIN, RANGE = SCHEMA_PREDICATES
CLASSES, PROPERTIES, THINGS = ([f"<e:{kind}{at}>" for at in range(4)] for kind in "Cpx")


def closure(statements):
    known = set(statements)
    while True:
        new = set()
        for a, relation, b in (each for each in known if each[1] in SCHEMA_PREDICATES):
            for s, p, o in known:
                if relation in (SUBCLASS, SUBPROPERTY) and (p, o) == (relation, a):
                    new.add((s, p, b))
                if relation == SUBCLASS and (p, o) == (RDF_TYPE, a):
                    new.add((s, p, b))
                if p == a and relation == SUBPROPERTY:
                    new.add((s, b, o))
                if p == a and relation == DOMAIN:
                    new.add((s, RDF_TYPE, b))
                if p == a and relation == RANGE and not is_literal(o):
                    new.add((o, RDF_TYPE, b))
        if new <= known:
            return {each for each in known if is_iri(each[1])}
        known |= new


def ontology(chance):
    """Every other one also describes and extends RDFS's own properties."""
    own = [RDF_TYPE, SUBCLASS, SUBPROPERTY, DOMAIN] if chance.random() < 0.5 else []
    shapes = [
        (CLASSES, [SUBCLASS], CLASSES, 3),
        (PROPERTIES, [SUBPROPERTY], PROPERTIES, 2),
        (PROPERTIES + own[:2], [DOMAIN, RANGE], CLASSES, 4),
        (THINGS, [RDF_TYPE], CLASSES, 3),
        (THINGS, PROPERTIES, [*THINGS, '"text"'], 6),
    ]
    if own:
        shapes += [
            (PROPERTIES, [SUBPROPERTY], own, 1),
            (own[:2], [SUBPROPERTY], ["<e:above>"], 1),
            (CLASSES + PROPERTIES, PROPERTIES, CLASSES, 2),
        ]
    return sorted({tuple(map(chance.choice, places)) for *places, count in shapes for _ in range(count)})


def random_pattern(chance, with_paths):
    def slot(constants, odds):
        return chance.choice(constants) if chance.random() < odds else "?" + chance.choice("abc")

    def path(depth):
        if not depth:
            return chance.choice([*PROPERTIES, RDF_TYPE, RDF_TYPE, SUBCLASS])
        form = chance.choice(["({})+", "({})+", "^({})", "({}/{})", "(({}|{})+)"])
        return form.format(path(depth - 1), path(depth - 1))

    if with_paths:
        step = path(chance.randint(1, 2)) if chance.random() < 0.8 else f"(!{path(0)})+"
        return f"{slot(THINGS, 0.3)} {step} {slot(THINGS + CLASSES, 0.3)}"
    predicate = slot([*PROPERTIES, "<e:above>", *[RDF_TYPE] * 5, SUBCLASS, SUBPROPERTY, DOMAIN], 0.8)
    return (
        f"{slot(THINGS + CLASSES, 0.2)} {predicate} {slot(CLASSES if predicate == RDF_TYPE else THINGS, 0.4)}"
    )


def questions(seed, with_paths=False):
    """Statements, and queries with the answers that pyoxigraph gives on their closure."""
    chance = random.Random(seed)
    statements = ontology(chance)
    judge = pyoxigraph.Store()
    judge.load("".join(f"{s} {p} {o} .\n" for s, p, o in closure(statements)), pyoxigraph.RdfFormat.N_TRIPLES)
    bodies = ["?a ?b ?c"] + [
        " . ".join(random_pattern(chance, with_paths and not at) for at in range(chance.randint(1, 3)))
        for _ in range(8)
    ]
    texts = [f"SELECT ?a ?b ?c {{ {body} }}" for body in bodies]
    return statements, {
        text: Counter(tuple(term and str(term) for term in row) for row in judge.query(text))
        for text in texts
    }


@pytest.mark.parametrize("with_paths", [False, True])
@pytest.mark.parametrize("batch", range(4))
async def test_random_ontologies_agree_with_their_closure(batch, with_paths):
    for seed in range(batch * 8, batch * 8 + 8):
        statements, answers = questions(seed, with_paths)
        source = MemorySource(statements)
        for text, expected in answers.items():
            assert Counter(tuples(await ask_source(source, text, rdfs=True))) == expected, (
                f"seed {seed}: {text}"
            )


@pytest.mark.parametrize("seed", range(1000, 1012))
async def test_random_ontologies_on_a_network(scratch, seed):
    statements, answers = questions(seed, with_paths=seed % 2)
    await scratch.reset(" . ".join(map(" ".join, statements)))
    algorithm = ("auto", "qc", "sbv")[seed % 3]
    for text, expected in answers.items():
        assert (
            Counter(tuples(await scratch.query(text, inference="rdfs", algorithm=algorithm))) == expected
        ), text


async def test_a_conjunctive_query_expands_to_what_can_be_subscribed_to():
    allowed = (
        "Conjunction",
        "Union",
        "Join",
        "Values",
        "Extend",
        "Filter",
        "Project",
        "Distinct",
        "Call",
        "Var",
    )
    for seed in range(10):
        statements, answers = questions(seed)
        for text in answers:
            query = await Reasoner().expand(parse_query(text), MemorySource(statements), True)
            for node in nodes(query.body):
                assert type(node).__name__ in (*allowed, "str")
                assert all(type(pattern) is algebra.Pattern for pattern in getattr(node, "patterns", ()))


async def test_each_language_infers(scratch):
    await scratch.add("<new> g:pinnedTo <m9>, 'nowhere'")
    machines = "m1, m2, m3, m4, m5, m9"
    assert await scratch.sparql("SELECT ?m { ?m a g:Machine }", inference="rdfs") == machines
    assert await scratch.ask(PROLOGUE + "?m : (?m, a, g:Machine)", inference="rdfs") == machines
    assert await scratch.rql("g:Machine", inference="rdfs") == machines
    assert await scratch.rql("^g:Machine", inference="rdfs") == "m2, m3, m4, m5"
    assert await scratch.rql("select @P from {X}@P{Y} where Y = &m9", inference="rdfs") == "pinnedTo, runsOn"
    assert await scratch.rql("select $C from $C{X} where X = &new", inference="rdfs") == "Service"
    await scratch.update("insert g:slots(M, 0) from g:Machine{M} where M = &m9" + USING, inference="rdfs")
    assert "m9 slots 0" in await scratch.statements()


async def test_inference_reaches_inside_every_operator(store):
    text = """SELECT ?m (COUNT(?s) AS ?n) {
        ?m g:cores ?c FILTER EXISTS { ?m a g:Machine } FILTER (?c > 8)
        OPTIONAL { ?s g:runsOn ?m ; a g:WebService } MINUS { ?m ^g:runsOn/g:slots ?k }
    } GROUP BY ?m"""
    assert await store.sparql(text, inference="rdfs") == "m1 2, m2 1, m4 0"


async def test_every_node_sees_a_schema_change_at_once(scratch):
    async def machines():
        return {
            await scratch.sparql("SELECT ?m { ?m a g:Thing }", inference="rdfs") for _ in scratch.databases
        }

    for change, expected in [
        ("g:Cluster rdfs:subClassOf g:Thing", "m1"),
        ("g:slots rdfs:domain g:Thing", "cron"),
        ("g:isA rdfs:subPropertyOf rdfs:subClassOf . g:SoapService g:isA g:Thing", "blast"),
    ]:
        assert await machines() == {""}
        await scratch.add(change)
        assert await machines() == {expected}
        await scratch.remove(change.split(" . ")[-1])
    assert await machines() == {""}


async def test_the_schema_of_any_graph_applies_to_the_data_of_each(scratch):
    await scratch.reset(
        """GRAPH <schema> { g:Cluster rdfs:subClassOf g:Machine . g:runsOn rdfs:range g:Machine }
        GRAPH <one> { <m1> a g:Cluster . <s> g:runsOn <m1> }
        GRAPH <two> { <s> g:runsOn <m1>, <m2> } <m3> a g:Cluster"""
    )
    assert await scratch.sparql("SELECT ?m { ?m a g:Machine }", inference="rdfs") == "m3"
    for pattern in ("?m a g:Machine", "?m a ?c FILTER (?c = g:Machine)", "?m a+ g:Machine"):
        text = f"SELECT ?g ?m {{ GRAPH ?g {{ {pattern} }} }}"
        assert await scratch.sparql(text, inference="rdfs") == "one m1, two m1, two m2"
    assert await scratch.rql("g:Machine", graphs=GraphChoice(only=("<atlas://local/one>",))) == "m1"


async def test_a_deep_hierarchy_is_closed_only_where_it_is_asked():
    chain = [(f"<e:C{at}>", SUBCLASS, f"<e:C{at + 1}>") for at in range(3000)]
    source = MemorySource([*chain, ("<e:x>", RDF_TYPE, "<e:C0>")], Budget(600, 10 * MB))
    assert await ask_source(source, "ASK { <e:x> a <e:C3000> }", rdfs=True) is True
    with pytest.raises(LimitExceeded, match="closure of the schema"):
        await ask_source(source, f"SELECT * {{ ?a {SUBCLASS} ?b }}", rdfs=True)


async def test_the_schema_is_read_with_the_version_that_later_confirms_it(scratch):
    async def schema(source):
        return len(await source.statements_with(SCHEMA_PREDICATES)), await source.version_of(
            SCHEMA_PREDICATES
        )

    await scratch.reset(GRID)
    engine = scratch.databases[0].engine
    size, version = await schema(earlier := engine.source(Budget()))
    assert size == 8
    await scratch.add("<m9> g:cores 1")
    assert await schema(engine.source(Budget())) == (8, version)
    await scratch.add("g:Farm rdfs:subClassOf g:Cluster")
    assert (await schema(engine.source(Budget())))[0] == 9
    assert (await schema(engine.source(Budget())))[1] > version
    assert await schema(earlier) == (8, version)
