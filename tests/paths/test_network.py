"""/paths on real nodes: every algorithm against brute force, and the plan of `borders`."""

import random
from collections import Counter
from contextlib import asynccontextmanager
from itertools import combinations, count, pairwise

import aiohttp
import pytest
import rdflib

from atlas.limits import MB, Limits
from atlas.paths.borders.groups import GROUP_BITS
from atlas.rdf.columns import Quads
from atlas.rdf.terms import RDF_TYPE, RDFS, term_id
from tests.paths.graphs import PREDICATES, SCHEMA, brute_force, random_options, random_quads, with_schema
from tests.support.nodes import network
from tests.support.stores import CommittingSink

ALGORITHMS = ("borders", "bibfs", "dfs", "auto")


@asynccontextmanager
async def asking(folder, nodes, **settings):
    async with network(folder, nodes, **settings) as started, aiohttp.ClientSession() as session:

        async def ask(node, start, end, graphs=(), accept="*/*", **options):
            given = [("from", start), ("to", end), *(("graph", graph) for graph in graphs)]
            for name, value in options.items():
                given += [(name, str(each)) for each in (value if isinstance(value, list) else [value])]
            async with session.get(node.url + "/paths", params=given, headers={"Accept": accept}) as reply:
                await reply.read()
                return reply

        yield started, ask


async def write(node, insert=(), remove=()):
    await CommittingSink(node.engine).change(Quads.of(remove), Quads.of(insert))


async def publish(node, quads, secret="s", **options):
    text = "".join(" ".join(filter(None, quad)) + " .\n" for quad in quads)
    headers = {"Content-Type": "application/n-quads", "Authorization": f"Bearer {secret}"}
    async with aiohttp.request(
        "POST", node.url + "/publish", params=options, data=text, headers=headers
    ) as reply:
        return reply.status


async def agree(ask, nodes, quads, rng, **given):
    start, end, options = random_options(rng, quads)
    options |= given
    expected = brute_force(quads, start, end, **options)
    for algorithm in ALGORITHMS:
        reply = await ask(rng.choice(nodes), start, end, algorithm=algorithm, limit=10**6, **options)
        answer = await reply.json()
        assert reply.status == 200, answer
        paths = [tuple(tuple(f"<{step[at]}>" for at in "spo") for step in path) for path in answer["paths"]]
        assert sorted(paths) == expected, (algorithm, start, end, options)
        assert [len(path) for path in paths] == sorted(map(len, paths))
        assert (answer["count"], answer["complete"]) == (len(expected), True)
    return len(expected)


async def test_all_algorithms_agree_with_brute_force_through_writes_and_a_death(tmp_path):
    rng, found = random.Random(1), 0
    async with asking(tmp_path, 5, shard_bits=4) as (nodes, ask):
        quads = []
        for round in range(6):
            fresh = random_quads(rng)
            await write(
                rng.choice(nodes),
                sorted(set(fresh) - set(quads), key=str),
                quads and list(set(quads) - set(fresh)),
            )
            quads = fresh
            for _ in range(4):
                found += await agree(ask, nodes, quads, rng)
                (s, *_, graph), (o, *_) = rng.sample(quads, 2)
                gone, new = rng.choice(quads), (s, rng.choice(PREDICATES), o, graph)
                await write(rng.choice(nodes), [new], [gone])
                quads = sorted({*quads} - {gone} | {new}, key=str)
            if round == 3:
                ends = quads[0][0], quads[-1][0]
                plan = (await (await ask(nodes[0], *ends, algorithm="borders", explain=True)).json())[
                    "explain"
                ]
                busy = {each["super_peer"] for each in plan["groups"]}
                busy |= {each["peer"] for each in plan["knowledgebases"]}
                victim = max(nodes[1:], key=lambda node: node.overlay.me.address in busy)
                nodes.remove(victim)
                await victim.stop()
                found += await agree(ask, nodes[:1], quads, rng)
    assert found > 50


async def test_borders_agrees_with_brute_force_on_many_graphs(tmp_path):
    async with asking(tmp_path, 1, shard_bits=2) as ([node], ask):
        for seed in range(12):
            rng = random.Random(seed)
            quads = random_quads(rng)
            await write(node, quads)
            for _ in range(10):
                start, end, options = random_options(rng, quads)
                reply = await ask(node, start, end, algorithm="borders", count=True, **options)
                assert (await reply.json())["count"] == len(brute_force(quads, start, end, **options)), seed
            await write(node, remove=quads)


async def test_layers_and_named_groups_agree_with_brute_force(tmp_path):
    rng, found, quads = random.Random(2), Counter(), []
    async with asking(tmp_path, 3, replicas=1, shard_bits=2) as (nodes, ask):
        for _ in range(4):
            await write(nodes[0], remove=quads)
            quads = with_schema(rng, random_quads(rng, size=14))
            graphs = sorted({quad[3] for quad in quads}, key=str)
            await write(nodes[0], quads)
            for graph in graphs:
                named = {"graph": graph} if graph else {}
                assert await publish(nodes[1], [], group=rng.choice(["x", "y", "z", "none"]), **named) == 200
            for layer in ("instances", "schema", "all", None):
                given = {"layer": layer} if layer else {}
                mixed = [*rng.sample(sorted(SCHEMA), 4), *rng.sample(PREDICATES, rng.randrange(3))]
                found[layer] += await agree(ask, nodes, quads, rng, max_length=5, **given)
                found["include"] += await agree(ask, nodes, quads, rng, max_length=5, include=mixed, **given)
                gone = quads.pop(rng.randrange(len(quads)))
                await write(nodes[2], remove=[gone])
    assert len(+found) == 5


async def test_classes_are_related_through_the_schema_and_a_miss_says_what_was_left_out(tmp_path):
    below, about, knows = f"<{RDFS}subClassOf>", "<urn:about>", "<urn:knöws>"
    quads = [("<urn:Novel>", below, "<urn:Book>"), ("<urn:emma>", RDF_TYPE, "<urn:Novel>")]
    quads += [(f"<urn:{name}>", about, "<urn:Novel>") for name in ("essay", "talk")]
    quads += [("<urn:essay>", knows, "<urn:other>"), ("<urn:essay>", "<urn:title>", '"text"')]
    async with asking(tmp_path, 1) as ([node], ask):
        await write(node, quads)

        async def outcome(start, end, **options):
            answer = await (await ask(node, f"urn:{start}", f"urn:{end}", **options)).json()
            return answer["count"] or {f"<{each}>" for each in answer["left_out"]}

        assert await outcome("Novel", "Book") == SCHEMA
        assert (
            await outcome("Novel", "Book", include=below)
            == await outcome("Novel", "Book", layer="schema")
            == 1
        )
        assert await outcome("emma", "Book", layer="all", count=True) == 1
        assert await outcome("emma", "Book", layer="all", exclude=below) == {below}
        assert await outcome("essay", "talk") == 1
        assert await outcome("essay", "talk", layer="instances") == SCHEMA
        assert await outcome("essay", "Novel", layer="instances") == 1
        assert await outcome("essay", "talk", layer="schema") == {about, knows}
        assert await outcome("essay", "talk", include=below) == SCHEMA - {below} | {about, knows}
        reply = await ask(node, "urn:essay", "urn:talk", layer="schema", accept="text/turtle")
        assert reply.headers["Atlas-Left-Out"] == "urn:about urn:kn%C3%B6ws"
        assert (await ask(node, "urn:essay", "urn:talk", layer="classes")).status == 400


def graph_in(group, name):
    names = (f"<urn:{name}{number}>" for number in count())
    return next(each for each in names if term_id(each) >> 64 - GROUP_BITS == group)


def line(start, end, length, graph):
    stops = [start, *(f"{start}-{end}-{graph[5]}{step}" for step in range(1, length)), end]
    return [(f"<urn:{a}>", "<urn:p>", f"<urn:{b}>", graph) for a, b in pairwise(stops)]


def section_4_3(a, b, c):
    """Knowledgebases with the distances of the example in that section of the ρ-path paper."""
    return [
        *(*line("start", "AB", 3, a), *line("start", "ABC", 4, a), *line("start", "AC", 3, a)),
        *(*line("end", "AB", 2, b), *line("end", "ABC", 4, b), *line("end", "BC", 3, b)),
        *(*line("AC", "ABC", 3, c), *line("BC", "ABC", 3, c), *line("AC", "BC", 3, c)),
    ]


@pytest.mark.parametrize("hashed", [(0, 0, 1), (1, 2, 2), (3, 0, 3), (0, 1, 2)])
async def test_a_named_group_gives_the_papers_plan_whatever_the_graphs_are_called(tmp_path, hashed):
    graphs = dict(zip("ABC", map(graph_in, hashed, "ABC"), strict=True))
    letters = {graph[1:-1]: letter for letter, graph in graphs.items()}
    async with asking(tmp_path, 2, replicas=1, shard_bits=2) as (nodes, ask):
        assert await publish(nodes[0], section_4_3(*graphs.values()), group="sports") == 200

        async def plan(length):
            reply = await ask(
                nodes[1], "urn:start", "urn:end", algorithm="borders", explain=True, max_length=length
            )
            report = (await reply.json())["explain"]
            sharing = {each["name"]: each.get("knowledgebases", ()) for each in report["borders"]}
            names = {name: "".join(sorted(map(letters.get, held))) for name, held in sharing.items()}
            assert {each["group"] for each in report["knowledgebases"]} == {"sports"}
            return {
                (
                    letters[each["graph"]],
                    *(names.get(one[end], one[end]) for end in ("from", "to")),
                    one["hops"],
                )
                for each in report["knowledgebases"]
                for one in each["subqueries"]
            }

        through_a_and_b = {
            ("A", "start", "AB", 6),
            ("A", "start", "ABC", 4),
            ("B", "AB", "end", 5),
            ("B", "ABC", "end", 4),
        }
        assert await plan(8) == through_a_and_b
        assert {subquery for subquery in await plan(9) if subquery[0] == "C"} == {("C", "AC", "BC", 3)}

        new = [("<urn:x>", "<urn:p>", "<urn:y>", graphs["C"])]
        assert await publish(nodes[0], new, "another", group="business") == 403
        assert await publish(nodes[0], new, group="two words") == 400
        assert (await ask(nodes[0], "urn:x", "urn:y")).status == 404
        assert await publish(nodes[0], new, "another", group="sports") == 200
        assert await plan(8) == through_a_and_b


@pytest.mark.parametrize("groups", [(0, 0, 0), (0, 1, 2)], ids=["one group", "three groups"])
async def test_a_knowledgebase_is_asked_only_when_a_path_could_cross_it(tmp_path, groups):
    """The example of the paper's section 4.3: no path through C is shorter than nine."""
    a, b, c = (graph_in(group, name) for group, name in zip(groups, "ABC", strict=True))
    quads = section_4_3(a, b, c)
    async with asking(tmp_path, 3, replicas=1, shard_bits=2) as (nodes, ask):
        await write(nodes[0], quads)
        plans = {}
        for length in (8, 9):
            reply = await ask(
                nodes[1], "urn:start", "urn:end", algorithm="borders", explain=True, max_length=length
            )
            answer = await reply.json()
            assert answer["count"] == len(brute_force(quads, "<urn:start>", "<urn:end>", length))
            plans[length] = answer["explain"]

    assert sorted(plans[8]["skipped"]) == sorted(["default", c[1:-1]])
    assert plans[9]["skipped"] == ["default"]
    asked = {each["graph"]: each for each in plans[9]["knowledgebases"]}
    assert [subquery["hops"] for subquery in asked[c[1:-1]]["subqueries"]] == [3]
    assert asked[c[1:-1]]["statements_returned"] == 3
    level = "knowledgebases" if len(set(groups)) == 1 else "groups"
    assert sorted(len(each[level]) for each in plans[9]["borders"] if level in each) == [2, 2, 2, 3]
    assert plans[9]["bytes"] == sum(plans[9]["bytes_for"].values()) > 0


async def test_auto_plans_by_borders_until_the_image_would_have_been_cheaper(tmp_path, monkeypatch):
    monkeypatch.setattr("atlas.paths.service._FEW_STATEMENTS", 0)
    quads = line("a", "b", 2, "<urn:G>") + line("b", "c", 2, "<urn:H>") + line("x", "y", 300, "<urn:I>")
    async with asking(tmp_path, 2, replicas=1, shard_bits=2) as (nodes, ask):
        await write(nodes[0], quads)
        used = []
        while used[-1:] != ["bibfs"]:
            answer = await (await ask(nodes[0], "urn:a", "urn:c", explain=True)).json()
            assert answer["count"] == 1 and len(used) < 100
            used.append(answer["explain"]["algorithm"])
    assert used[0] == "borders"


async def test_the_different_answers(tmp_path):
    clique = [(f"<urn:n{a}>", "<urn:p>", f"<urn:n{b}>") for a, b in combinations(range(40), 2)]
    extras = [("<urn:lonely>", "<urn:p>", '"text"'), *line("n0", "tail", 2, "<urn:G>")]
    async with asking(tmp_path, 1, limits=Limits(max_query_memory=16 * MB)) as ([node], ask):
        await write(node, clique + extras)

        async def summary(*ends, **options):
            answer = await (await ask(node, *ends, **options)).json()
            return len(answer["paths"]), answer["count"], answer["complete"]

        assert await summary("urn:n0", "urn:lonely") == (0, 0, True)
        assert await summary("urn:n0", "urn:n0") == (0, 0, True)
        assert await summary("urn:n0", "urn:n1") == (1000, 1000, False)
        assert await summary("urn:n0", "urn:n1", max_length=2, limit=39) == (39, 39, True)
        assert await summary("urn:n0", "urn:n1", max_length=2, limit=38) == (38, 38, False)
        assert await summary("urn:n0", "urn:n1", count=True) == (0, 1 + 38 + 38 * 37 + 38 * 37 * 36, True)
        assert await summary("urn:n0", "urn:n1", limit=9000) == (9000, 9000, False)  # in several chunks

        for options, status, cause in [
            ({"end": "urn:nobody"}, 404, "unknown resource"),
            ({"graphs": ["urn:G"]}, 404, "in the chosen graphs"),
            ({"end": "no iri"}, 400, "absolute IRI"),
            ({"max_length": 0}, 400, "max_length"),
            ({"algorithm": "guess"}, 400, "borders"),
            ({"max_length": 20, "count": True, "timeout": 0.3}, 504, "timeout"),
            ({"max_length": 20, "count": True, "algorithm": "bibfs"}, 413, "--max-query-memory"),
        ]:
            reply = await ask(node, **{"start": "urn:n0", "end": "urn:n1", **options})
            assert (reply.status, cause in await reply.text()) == (status, True), options

        reply = await ask(node, "urn:n1", "urn:tail", max_length=3, accept="text/turtle")
        subgraph = rdflib.Graph().parse(data=await reply.text(), format="turtle")
        expected = {("<urn:n0>", "<urn:p>", "<urn:n1>"), *(quad[:3] for quad in extras[1:])}
        assert {tuple(term.n3() for term in triple) for triple in subgraph} == expected
        assert reply.headers["Atlas-Complete"] == "true"
