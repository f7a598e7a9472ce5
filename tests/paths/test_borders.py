"""Borders and their distances, against plain sets and breadth-first search."""

import random
from collections import defaultdict

import numpy as np
import pytest

from atlas.limits import Budget
from atlas.paths.borders.distances import between_borders
from atlas.paths.borders.index import ResourceIndex
from atlas.paths.image.layer import Layer
from atlas.paths.image.table import StatementTable
from atlas.paths.search.query import FAR
from atlas.rdf.columns import as_ids


@pytest.mark.parametrize("seed", range(10))
def test_a_border_is_the_resources_of_exactly_one_set_of_containers(seed):
    rng = random.Random(seed)
    lists = [sorted(rng.sample(range(300), rng.randrange(200))) for _ in range(rng.randint(1, 9))]
    expected = defaultdict(set)
    for resource in range(300):
        if len(holders := tuple(at for at, each in enumerate(lists) if resource in each)) > 1:
            expected[holders].add(resource)

    borders = ResourceIndex([as_ids(each) for each in lists]).borders()
    members, holders = defaultdict(set), defaultdict(list)
    for container, frontage in enumerate(borders.frontages):
        for resource, place in zip(frontage.resources.tolist(), frontage.places, strict=True):
            members[frontage.borders[place]].add(resource)
        for border in frontage.borders:
            holders[border].append(container)
    assert {tuple(holders[border]): members[border] for border in members} == expected
    assert borders.sizes.tolist() == [len(members[border]) for border in range(len(borders))]


@pytest.mark.parametrize("seed", range(6))
def test_minimum_distances_are_those_of_breadth_first_search(seed):
    rng = random.Random(seed)
    pairs = sorted({(rng.randrange(400), rng.randrange(400)) for _ in range(380)})
    neighbours = defaultdict(set)
    for a, b in pairs:
        neighbours[a].add(b)
        neighbours[b].add(a)
    count = rng.choice([3, 70, 130])  # up to three words of lanes
    chosen = rng.sample(sorted(neighbours), 2 * count + 10)
    border_of = {vertex: at if at < count else rng.randrange(count) for at, vertex in enumerate(chosen)}

    expected = np.full((count, count), FAR)
    for source, border in border_of.items():
        seen, frontier, distance = {source}, {source}, 0
        while frontier := {near for vertex in frontier for near in neighbours[vertex]} - seen:
            seen, distance = seen | frontier, distance + 1
            for other in (border_of[vertex] for vertex in frontier if vertex in border_of):
                expected[border, other] = min(expected[border, other], distance)

    links = Layer(StatementTable.build(np.array([(a, 1, b, 0) for a, b in pairs], np.uint64).T))
    vertices, borders = links.vertices(as_ids(border_of))[0], np.array(list(border_of.values()))
    assert (between_borders(links, vertices, borders, Budget()) == expected).all()
