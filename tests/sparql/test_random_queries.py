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


@pytest.mark.parametrize("seed", SEEDS)
async def test_answers_agree_with_pyoxigraph(seed):
    await check_against_oxigraph(MemoryStore(), seed, 100)


async def test_answers_of_a_network_agree_with_pyoxigraph(tmp_path):
    async with network(tmp_path, nodes=3, replicas=1) as nodes:
        for seed in SEEDS:
            await check_against_oxigraph(NetworkStore(nodes), f"network {seed}", 40)


@pytest.mark.parametrize("seed", SEEDS)
async def test_corners_agree_with_the_standard_with_rewrites_and_without(seed):
    data = dataset(seed)
    store = MemoryStore(data)
    for text in queries(seed, 100, corners=True):
        wanted = canonical(Reference(data).solve(parse_query(text).body))
        assert canonical(rows_of(await store.query(text))) == wanted, text
        assert canonical(rows_of(await store.query(text, rewrites=()))) == wanted, text


@pytest.mark.parametrize("seed", SEEDS)
async def test_a_limit_gives_that_many_of_the_solutions(seed):
    store = MemoryStore(dataset(seed))
    for number, text in enumerate(queries(f"limit {seed}", 60, corners=True)):
        if not text.rstrip("01").endswith("OFFSET "):
            whole, limit = canonical(rows_of(await store.query(text))), 1 + number % 5
            part = canonical(rows_of(await store.query(f"{text} LIMIT {limit}")))
            assert part <= whole and part.total() == min(limit, whole.total()), text
