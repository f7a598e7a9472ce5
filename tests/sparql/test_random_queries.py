"""Seeded random queries. ATLAS_RANDOM_SEEDS sets how many datasets are tried, each with its own queries."""

import os

import pyoxigraph as ox
import pytest

from atlas.languages.sparql import parse_query
from tests.sparql.random_queries import PROLOGUE, Queries, dataset
from tests.sparql.reference import Reference
from tests.support.nodes import network
from tests.support.oxigraph import oxigraph_rows
from tests.support.stores import MemoryStore, NetworkStore
from tests.w3c.comparing import canonical, rows_of

SEEDS = range(int(os.environ.get("ATLAS_RANDOM_SEEDS", 4)))


def queries(seed, count, corners):
    return [PROLOGUE + Queries(f"{seed} {number}", corners).select(1 + number % 2) for number in range(count)]


async def check_against_oxigraph(store, seed, count):
    data, oracle = dataset(seed), ox.Store()
    oracle.load("".join(" ".join(filter(None, quad)) + " .\n" for quad in data), ox.RdfFormat.N_QUADS)
    await store.hold(data)
    answered = 0
    for text in queries(seed, count, corners=False):
        rows = rows_of(await store.query(text))
        assert canonical(rows) == canonical(oxigraph_rows(oracle, text)), text
        answered += bool(rows)
    assert answered > count / 3


async def check_corners(store, seed, count):
    """Against the standard's definitions, with rewrites and without, and under a limit."""
    data = dataset(seed)
    await store.hold(data)
    for number, text in enumerate(queries(seed, count, corners=True)):
        wanted = canonical(Reference(data).solve(parse_query(text).body))
        assert canonical(rows_of(await store.query(text))) == wanted, text
        assert canonical(rows_of(await store.query(text, rewrites=()))) == wanted, text
        if not text.rstrip("01").endswith("OFFSET "):
            limit = 1 + number % 5
            part = canonical(rows_of(await store.query(f"{text} LIMIT {limit}")))
            assert part <= wanted and part.total() == min(limit, wanted.total()), f"{text} LIMIT {limit}"


@pytest.mark.parametrize("check", [check_against_oxigraph, check_corners])
@pytest.mark.parametrize("seed", SEEDS)
async def test_in_memory(check, seed):
    await check(MemoryStore(), seed, 100)


@pytest.mark.parametrize("seed", SEEDS)
async def test_chains_of_binds(seed):
    store, data = MemoryStore(), dataset(seed)
    await store.hold(data)
    for number in range(100):
        text = PROLOGUE + Queries(f"{seed} {number}", corners=True).bind_chain()
        wanted = canonical(Reference(data).solve(parse_query(text).body))
        assert canonical(rows_of(await store.query(text))) == wanted, text


@pytest.mark.parametrize("seed", SEEDS[::4])
async def test_on_three_nodes(tmp_path, seed):
    async with network(tmp_path, nodes=3, replicas=1) as nodes:
        for check in (check_against_oxigraph, check_corners):
            await check(NetworkStore(nodes), f"network {seed}", 100)
