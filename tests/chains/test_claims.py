"""The rule of secrets, on claims spread over several nodes."""

import pytest

from atlas.engine.source import Caller, UpdateReport
from atlas.errors import Forbidden
from atlas.rdf.columns import ANY_GRAPH, Quads
from tests.chains.asked import ask, insert, integer
from tests.support.nodes import network
from tests.support.stores import CommittingSink

MINE, SHARED, THEIRS, OPEN, ABSENT = ((f"<urn:s{n}>", "<urn:p>", integer(n)) for n in range(5))
ME, THEM = 100, 200


@pytest.fixture
async def nodes(tmp_path):
    async with network(tmp_path, nodes=3, replicas=1) as running:
        await insert(running[0], [MINE, SHARED], ME)
        await insert(running[1], [SHARED, THEIRS], THEM)
        await insert(running[2], [OPEN])
        yield running


async def change(node, caller, remove, add=(), graph=0):
    return await CommittingSink(node.engine, caller).change(Quads.of(remove, graph), Quads.of(add))


async def stored(node):
    by_subject, _ = await ask(node, "?s, ?p, ?o : (?s, ?p, ?o)")
    by_predicate, _ = await ask(node, "?s, ?o : (?s, <urn:p>, ?o)")
    by_range, _ = await ask(node, "?s, ?p, ?o : (?s, ?p, ?o) AND (?o < 9)")
    assert by_subject == by_range == [(s, "<urn:p>", o) for s, o in by_predicate]
    return by_subject


async def test_a_removal_takes_own_and_open_claims_and_counts_what_others_still_claim(nodes):
    report = await change(nodes[1], Caller(ME), [MINE, SHARED, OPEN, ABSENT])
    assert report == UpdateReport(removed=3, still_claimed=1)
    assert await stored(nodes[2]) == [SHARED, THEIRS]
    assert await change(nodes[0], Caller(ME), [MINE, OPEN]) == UpdateReport()
    with pytest.raises(Forbidden):
        await change(nodes[0], Caller(ME), [SHARED])


async def test_one_statement_of_another_owner_refuses_the_whole_operation(nodes):
    for caller in (Caller(ME), Caller()):
        with pytest.raises(Forbidden, match="nothing was changed"):
            await change(nodes[0], caller, [OPEN, THEIRS], [ABSENT])
    assert await stored(nodes[1]) == [MINE, SHARED, THEIRS, OPEN]


async def test_the_network_key_and_an_alias_remove_what_a_secret_guards(nodes):
    await change(nodes[0], Caller(holds_network_key=True), [SHARED])

    async def aliases(_):
        return frozenset({THEM})

    await change(nodes[0], Caller(300, aliases), [THEIRS])
    assert await stored(nodes[1]) == [MINE, OPEN]


async def test_a_statement_removed_and_inserted_in_one_operation_stays(nodes):
    await change(nodes[0], Caller(ME), [MINE, OPEN], [MINE, ABSENT])
    assert await stored(nodes[2]) == [MINE, SHARED, THEIRS, ABSENT]


async def test_a_removal_names_one_graph_or_all(nodes):
    await insert(nodes[0], [(*MINE, "<urn:g1>"), (*MINE, "<urn:g2>")], ME)
    assert (await change(nodes[1], Caller(ME), [(*MINE, "<urn:g1>")])).removed == 1
    assert (await change(nodes[1], Caller(ME), [MINE], graph=ANY_GRAPH)).removed == 2
    assert await stored(nodes[2]) == [SHARED, THEIRS, OPEN]


async def test_a_statement_is_removed_from_thousands_of_graphs_at_once(nodes):
    everywhere = [(*MINE, f"<urn:g{n}>") for n in range(7_000)]
    await insert(nodes[0], [*everywhere, (*OPEN, "<urn:g0>")], ME)
    report = await change(nodes[1], Caller(ME), [*everywhere[1:], OPEN], graph=ANY_GRAPH)
    assert report == UpdateReport(removed=6_999 + 2)
    assert (await change(nodes[1], Caller(ME), [MINE], graph=ANY_GRAPH)).removed == 2
    assert await stored(nodes[2]) == [SHARED, THEIRS]
