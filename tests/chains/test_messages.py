"""What the algorithms do in the network, read from the messages that they sent."""

import pytest
import pytest_asyncio

from atlas.algebra.query import Conjunction, Pattern, Var
from atlas.engine.source import UNION_SCOPE
from atlas.engine.trace import Trace
from atlas.limits import Budget
from atlas.rdf.terms import XSD, literal
from tests.chains.asked import ask, insert, integer
from tests.support.nodes import network

pytestmark = pytest.mark.asyncio(loop_scope="module")

NODES, MACHINES = 8, 20_000


def day(year, month):
    return literal(f"{year}-{month:02}-15", XSD + "date")


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def nodes(tmp_path_factory):
    statements = []
    for number in range(MACHINES):
        machine = f"<urn:m{number}>"
        statements += [
            (machine, "<urn:cores>", integer(number)),
            (machine, "<urn:built>", day(1900 + number % 200, 6)),
            (machine, "<urn:site>", "<urn:small>" if number < 400 else "<urn:large>"),
            (machine, "<urn:rack>", f"<urn:rack{number}>"),
            (f"<urn:rack{number}>", "<urn:row>", f"<urn:row{number % 7}>"),
        ]
    async with network(tmp_path_factory.mktemp("nodes"), nodes=NODES, replicas=1) as running:
        await insert(running[0], statements)
        yield running


def at_site(site):
    return f"?m, ?w : (?m, <urn:site>, <urn:{site}>) AND (?m, <urn:rack>, ?r) AND (?r, <urn:row>, ?w)"


@pytest.mark.parametrize("algorithm", ["qc", "sbv", "auto"])
@pytest.mark.parametrize(
    ("body", "count"),
    [
        ("(?m, <urn:cores>, ?n) AND (?n >= 100) AND (?n < 200)", 100),
        (
            f"(?m, <urn:built>, ?d) AND (?d > {day(1990, 1)}) AND (?d < {day(1992, 1)})",
            200,
        ),
    ],
)
async def test_a_narrow_range_skips_most_shards(nodes, algorithm, body, count):
    rows, report = await ask(nodes[1], f"?m : {body}", algorithm)
    [step] = report["steps"]
    assert len(rows) == step["rows"] == count
    assert step["route"] == "range"
    assert step["shards"] <= 4 and len(step["nodes"]) <= 2


async def test_a_constant_is_chosen_when_the_range_has_more_entries(nodes):
    rows, report = await ask(nodes[1], "?n : (<urn:m7>, <urn:cores>, ?n) AND (?n >= 0)")
    assert rows == [(integer(7),)]
    assert [step["route"] for step in report["steps"]] == ["subject"]


async def test_sbv_spreads_a_step_over_more_nodes_than_qc(nodes):
    by_qc, qc = await ask(nodes[2], at_site("small"), "qc")
    by_sbv, sbv = await ask(nodes[2], at_site("small"), "sbv")
    assert by_qc == by_sbv and len(by_qc) == 400
    assert [step["route"] for step in qc["steps"]] == ["object", "predicate", "predicate"]
    assert [step["route"] for step in sbv["steps"]] == ["object", "bound subject", "bound subject"]
    assert len(qc["steps"][1]["nodes"]) <= 4
    assert len(sbv["steps"][1]["nodes"]) == NODES


async def test_sbv_messages_grow_with_nodes_and_not_with_rows(nodes, tmp_path):
    _, few_rows = await ask(nodes[2], at_site("small"), "sbv")
    rows, many_rows = await ask(nodes[2], at_site("large"), "sbv")
    assert len(rows) == 49 * 400
    assert many_rows["bytes"] > 10 * few_rows["bytes"]
    assert many_rows["messages"] < 1.5 * few_rows["messages"]

    statements = [(f"<urn:m{n}>", "<urn:site>", "<urn:small>") for n in range(400)]
    statements += [(f"<urn:m{n}>", "<urn:rack>", f"<urn:rack{n}>") for n in range(400)]
    statements += [(f"<urn:rack{n}>", "<urn:row>", "<urn:row0>") for n in range(400)]
    async with network(tmp_path, nodes=3, replicas=1) as fewer:
        await insert(fewer[0], statements)
        rows, few_nodes = await ask(fewer[1], at_site("small"), "sbv")
    assert len(rows) == 400
    assert 0 < 2 * few_nodes["messages"] < few_rows["messages"]


async def test_auto_starts_with_the_most_selective_pattern(nodes):
    rows, report = await ask(nodes[3], "?m : (?m, <urn:site>, ?s) AND (?m, <urn:rack>, <urn:rack9>)")
    assert rows == [("<urn:m9>",)]
    assert "<urn:rack9>" in report["steps"][0]["pattern"]
    assert [step["rows"] for step in report["steps"]] == [1, 1]


async def test_a_limit_reads_only_the_start_of_a_large_answer(nodes):
    trace = Trace()
    everything = Conjunction((Pattern(Var("s"), Var("p"), Var("o")),))
    rows = await nodes[0].engine.source(Budget(), trace=trace).match(everything, UNION_SCOPE, limit=3)
    assert len(rows) == 3
    assert sum(step["rows"] for step in trace.report()["steps"]) < MACHINES


async def test_auto_sends_rows_that_share_a_value_to_that_value(nodes):
    some = "(?m, <urn:cores>, ?n) AND (?n >= 10) AND (?n < 30) AND (?m, <urn:site>, ?s)"
    rows, report = await ask(nodes[3], f"?m, ?other : {some} AND (?other, <urn:site>, ?s)")
    assert len(rows) == 20 * 400
    assert (report["steps"][-1]["route"], len(report["steps"][-1]["nodes"])) == ("bound object", 1)
