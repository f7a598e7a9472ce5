"""Seeded random graphs and queries on real nodes, judged by evaluators that share no code with the chains."""

import operator
import random
from collections import Counter
from fractions import Fraction

import pytest

from atlas.algebra.query import (
    STORED_DATASET,
    UNION_DATASET,
    Conjunction,
    Dataset,
    OneOf,
    Pattern,
    Query,
    Select,
    Var,
)
from atlas.engine import small
from atlas.engine.answer import answer
from atlas.engine.engine import ALGORITHMS
from atlas.engine.source import Scope
from atlas.limits import Budget
from atlas.rdf.terms import DEFAULT_BASE, XSD, literal, term_id
from tests.chains.asked import ask, insert
from tests.support.memory import MemorySource, as_rows, as_tuples
from tests.support.nodes import network

RESOURCES = [f"<urn:r{number}>" for number in range(14)]
PREDICATES = ["<urn:p0>", "<urn:p1>", "<urn:p2>", RESOURCES[0]]
GRAPHS = [None, None, "<urn:g0>", "<urn:g1>", RESOURCES[1]]
NUMBERS = {
    literal(text, XSD + kind): Fraction(text)
    for kind, texts in {
        "integer": ["-300", "-7", "0", "7", "007", "16", "1000000000000000000001"],
        "byte": ["7", "-2"],
        "decimal": ["-7.0", "-0.5", "2.5", "16.25"],
        "double": ["-2.5e3", "-0.0", "2.5E0", "1.6e1", "4e9"],
        "float": ["0.5", "16"],
    }.items()
    for text in texts
}
OBJECTS = [
    *RESOURCES,
    *RESOURCES,
    *NUMBERS,
    literal("7"),
    literal("n/a", XSD + "integer"),
    literal("a", None, "en"),
]
TESTS = {
    "<": operator.lt,
    "<=": operator.le,
    "=": operator.eq,
    "!=": operator.ne,
    ">=": operator.ge,
    ">": operator.gt,
}

NETWORKS = {
    "one node": {"nodes": 1},
    "three keys": {"nodes": 4, "replicas": 1},
    "seven keys": {"nodes": 4, "replicas": 1, "keys": 7},
    "replicas and a domain": {"nodes": 4, "replicas": 2, "numeric_domain": (-10.0, 20.0)},
}


def random_quads(chance):
    return [tuple(map(chance.choice, (RESOURCES, PREDICATES, OBJECTS, GRAPHS))) for _ in range(260)]


def random_patterns(chance):
    def slot(constants, variable_share):
        return "?" + chance.choice("abcd") if chance.random() < variable_share else chance.choice(constants)

    patterns = [
        (slot(RESOURCES, 0.85), slot(PREDICATES, 0.25), slot(OBJECTS, 0.75))
        for _ in range(chance.randint(1, 3))
    ]
    return (
        patterns
        if any(part[0] == "?" for pattern in patterns for part in pattern)
        else random_patterns(chance)
    )


def nested_loops(triples, patterns):
    solutions = [{}]
    for pattern in patterns:
        fitting = [
            t
            for t in triples
            if all(slot[0] == "?" or slot == part for slot, part in zip(pattern, t, strict=True))
        ]
        extended = []
        for solution in solutions:
            for triple in fitting:
                row = dict(solution)
                if all(
                    row.setdefault(slot, part) == part for slot, part in zip(pattern, triple, strict=True)
                ):
                    extended.append(row)
        solutions = extended
        if len(solutions) > 1500:
            return None
    return solutions


@pytest.mark.parametrize("name", NETWORKS)
async def test_tpql_agrees_with_nested_loops(name, tmp_path):
    chance = random.Random(name)
    quads = random_quads(chance)
    triples = {quad[:3] for quad in quads}
    answered = 0
    async with network(tmp_path, **NETWORKS[name]) as nodes:
        await insert(nodes[0], quads)
        await insert(nodes[-1], quads[:60], owner=99)
        for _ in range(100):
            patterns = random_patterns(chance)
            solutions = nested_loops(triples, patterns)
            if solutions is None:
                continue
            variables = sorted({slot for pattern in patterns for slot in pattern if slot[0] == "?"})
            parts = [f"({', '.join(pattern)})" for pattern in patterns]
            objects = [pattern[2] for pattern in patterns if pattern[2][0] == "?"]
            for _ in range(chance.choice([0, 1, 1, 2]) if objects else 0):
                tested, test, bound = map(chance.choice, (objects, list(TESTS), list(NUMBERS)))
                parts.append(f"({tested} {test} {bound})")
                numeric = (row for row in solutions if row[tested] in NUMBERS)
                solutions = [row for row in numeric if TESTS[test](NUMBERS[row[tested]], NUMBERS[bound])]
            shown = chance.sample(variables, chance.randint(1, len(variables)))
            text = f"{', '.join(shown)} : {' AND '.join(parts)}"
            expected = sorted({tuple(row[variable] for variable in shown) for row in solutions})
            answered += bool(expected)
            for algorithm in ALGORITHMS:
                rows, _ = await ask(chance.choice(nodes), text, algorithm)
                assert rows == expected, (algorithm, text)
    assert answered > 30


def random_conjunction(chance):
    def slot(text, alternatives):
        if text[0] == "?":
            return Var(text[1:])
        return OneOf((text, *chance.sample(alternatives, 3))) if chance.random() < 0.25 else text

    pools = (RESOURCES, PREDICATES, OBJECTS)
    return Conjunction(tuple(Pattern(*map(slot, pattern, pools)) for pattern in random_patterns(chance)[:2]))


@pytest.mark.parametrize("name", NETWORKS)
async def test_scopes_seeds_limits_and_counts_agree_with_brute_force(name, tmp_path):
    chance = random.Random(name)
    quads = random_quads(chance)
    reference = MemorySource(quads)
    named = [term_id(graph) for graph in GRAPHS[2:]]
    scopes = [Scope(), Scope(frozenset({0})), Scope(frozenset(named[:2])), Scope(None, "g"), Scope(None, "a")]
    scopes += [Scope(frozenset(named[1:]), "g"), Scope(frozenset({0, named[0]}))]
    async with network(tmp_path, **NETWORKS[name]) as nodes:
        await insert(nodes[0], quads)
        await insert(nodes[-1], quads[:60], owner=99)
        for _ in range(200):
            conjunction, scope = random_conjunction(chance), chance.choice(scopes)
            names = sorted({*conjunction.variables, *filter(None, [scope.variable])})
            keep, seeded = (chance.sample(names, chance.randint(0, min(len(names), 2))) for _ in range(2))
            whole = as_tuples(await reference.match(conjunction, scope), seeded)
            strangers = [
                [term_id(chance.choice(OBJECTS)) for _ in seeded] for _ in range(chance.choice([3, 1200]))
            ]
            seed = as_rows(seeded, whole[::3] + strangers) if chance.random() < 0.5 else None
            options = {"seed": seed, "keep": keep, "distinct": chance.random() < 0.5}
            expected = Counter(as_tuples(await reference.match(conjunction, scope, **options), keep))
            source = chance.choice(nodes).engine.source(Budget(), chance.choice(ALGORITHMS))

            assert Counter(as_tuples(await source.match(conjunction, scope, **options), keep)) == expected
            some = Counter(as_tuples(await source.match(conjunction, scope, limit=5, **options), keep))
            assert some <= expected and some.total() == min(5, expected.total())
            counts = []
            for counter in (source, reference):
                groups, sizes = await counter.count(conjunction, scope, keep)
                counts.append(sorted(zip(as_tuples(groups, keep), sizes.tolist(), strict=True)))
            assert counts[0] == counts[1]

        source = nodes[-1].engine.source(Budget())
        assert (await source.graphs()).tolist() == sorted(named)
        for graphs in (None, frozenset({0}), frozenset(named[:2])):
            ours, theirs = [
                await reader.statements(range(0, 256, 2), graphs) for reader in (source, reference)
            ]
            assert sorted(as_tuples(ours, "spog")) == sorted(as_tuples(theirs, "spog"))


@pytest.mark.parametrize("statements", [260, 800])
async def test_the_small_route_agrees_with_brute_force_or_leaves_it_to_the_chain(statements, tmp_path):
    chance = random.Random(statements)
    quads = [tuple(map(chance.choice, (RESOURCES, PREDICATES, OBJECTS, GRAPHS))) for _ in range(statements)]
    reference, outcomes = MemorySource(quads), Counter()
    scopes = {
        UNION_DATASET: Scope(),
        STORED_DATASET: Scope(frozenset({0})),
        Dataset(tuple(GRAPHS[2:4])): Scope(frozenset(map(term_id, GRAPHS[2:4]))),
    }
    async with network(tmp_path, nodes=1 if statements > 500 else 3, replicas=1) as [node, *_]:
        await insert(node, quads)
        await insert(node, quads[:60], owner=99)
        for _ in range(400):
            # Most begin at a constant, as look-ups do.
            patterns = [(chance.choice(RESOURCES), "?a", "?b"), *random_patterns(chance)[:1]]
            patterns += [("?b", chance.choice(PREDICATES), chance.choice(OBJECTS))] * chance.randrange(2)
            slots = [[Var(text[1:]) if text[0] == "?" else text for text in row] for row in patterns]
            if chance.random() < 0.3:
                place = chance.randrange(3)
                slots[-1][place] = OneOf(tuple(chance.sample((RESOURCES, PREDICATES, OBJECTS)[place], 2)))
            conjunction, dataset = (
                Conjunction(tuple(Pattern(*row) for row in slots)),
                chance.choice(list(scopes)),
            )
            shown, scope = conjunction.variables, scopes[dataset]
            found = await small.solve(conjunction, node.engine.source(Budget()), dataset, DEFAULT_BASE)
            outcomes["left" if found is None else "rows" if found.rows else "no rows"] += 1
            if found is None:
                continue
            rows = zip(*map(found.column, shown), strict=True)
            assert Counter(rows) == Counter(as_tuples(await reference.match(conjunction, scope), shown))
    assert min(outcomes[outcome] for outcome in ("left", "rows", "no rows")) > 10, outcomes


async def test_a_repeated_look_up_sees_what_was_written_between(tmp_path):
    conjunction = Conjunction((Pattern("<urn:s>", "<urn:p>", Var("o")),))
    async with network(tmp_path, nodes=1) as [node]:
        for count in range(3):
            found = await answer(Query(Select(("o",)), conjunction), node.engine.source(Budget()))
            assert sorted(found.cells["o"]) == RESOURCES[:count]
            await insert(node, [("<urn:s>", "<urn:p>", RESOURCES[count])])
