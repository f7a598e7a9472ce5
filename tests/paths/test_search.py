"""The two searches on an image, against brute force."""

import random
import time
from dataclasses import replace
from itertools import combinations
from math import perm

import pytest

from atlas.errors import DeadlineExceeded, LimitExceeded
from atlas.limits import KB, Budget
from atlas.paths import arrays
from atlas.paths.search.restrictions import with_schema_resources
from atlas.paths.search.search import PathSearch
from tests.paths.graphs import PREDICATES, SCHEMA, brute_force, random_options, random_quads, with_schema
from tests.paths.images import image_of, listed, question
from tests.support.memory import MemorySource

METHODS = ("bibfs", "dfs")


def clique(size):
    return MemorySource((f"<urn:n{a}>", "<urn:p>", f"<urn:n{b}>") for a, b in combinations(range(size), 2))


@pytest.mark.parametrize("seed", range(40))
async def test_both_searches_agree_with_brute_force(seed, monkeypatch):
    if seed % 4 == 0:
        monkeypatch.setattr(arrays.blocks, "__defaults__", (7,))  # many blocks, on several threads
    rng = random.Random(seed)
    quads = random_quads(rng)
    source = MemorySource(quads)
    links = (await image_of(source)).links
    for _ in range(5):
        start, end, options = random_options(rng, quads)
        expected = brute_force(quads, start, end, **options)
        for method in METHODS:
            asked = question(start, end, **options)
            paths = listed(PathSearch(links, asked, method, Budget()), source)
            assert sorted(paths) == expected
            assert [len(path) for path in paths] == sorted(map(len, paths))
            assert PathSearch(links, asked, method, Budget()).count() == len(expected)


@pytest.mark.parametrize("layer", [None, "instances", "schema", "all"])
async def test_each_layer_agrees_with_brute_force(layer):
    found = 0
    for rng in map(random.Random, range(25)):
        quads = with_schema(rng, random_quads(rng))
        source = MemorySource(quads)
        image = await image_of(source)
        for include in (
            None,
            None,
            rng.sample(sorted(SCHEMA), 4),
            rng.sample(sorted(SCHEMA) + PREDICATES, 7),
        ):
            start, end, options = random_options(rng, quads)
            options |= {"include": include, "max_length": min(options["max_length"], 5)}
            asked = await with_schema_resources(replace(question(start, end, **options), layer=layer), source)
            paths = listed(PathSearch(image.searched_by(asked), asked, rng.choice(METHODS), Budget()), source)
            assert sorted(paths) == brute_force(quads, start, end, layer=layer, **options)
            found += bool(paths)
    assert found > 10


@pytest.mark.parametrize(("size", "length"), [(9, 8), (12, 7), (22, 6), (16, 9)])
async def test_paths_in_a_clique_are_counted_as_the_formula_says(size, length):
    links = (await image_of(clique(size))).links
    search = PathSearch(links, question("<urn:n0>", "<urn:n1>", length), "bibfs", Budget())
    assert search.count() == sum(perm(size - 2, between) for between in range(length))


@pytest.mark.parametrize("method", METHODS)
async def test_the_longest_allowed_path_is_found(method):
    source = MemorySource((f"<urn:n{at}>", "<urn:p>", f"<urn:n{at + 1}>") for at in range(65))
    links = (await image_of(source)).links
    assert (
        len(listed(PathSearch(links, question("<urn:n0>", "<urn:n64>", 64), method, Budget()), source)) == 1
    )
    assert PathSearch(links, question("<urn:n0>", "<urn:n65>", 64), method, Budget()).count() == 0


async def test_auto_goes_depth_first_when_half_paths_do_not_fit():
    links, asked = (await image_of(clique(11))).links, question("<urn:n0>", "<urn:n1>", 8)
    with pytest.raises(LimitExceeded, match=r"--max-query-memory.*algorithm=dfs"):
        PathSearch(links, asked, "bibfs", Budget(memory=64 * KB)).count()
    search = PathSearch(links, asked, "auto", Budget(memory=64 * KB))
    assert search.count() == sum(perm(9, between) for between in range(8))
    assert search.method == "dfs"


@pytest.mark.parametrize("method", ["dfs", "auto"])
async def test_a_search_that_explodes_stops_at_its_deadline(method):
    links = (await image_of(clique(60))).links
    began = time.monotonic()
    with pytest.raises(DeadlineExceeded):
        PathSearch(links, question("<urn:n0>", "<urn:n1>", 30), method, Budget(0.2)).count()
    assert time.monotonic() - began < 60  # it would otherwise take for ever
