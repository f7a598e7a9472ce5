"""Random graphs cut into overlapping knowledgebases, and the brute force that judges the searches."""

import random
from collections import defaultdict

from atlas.rdf.terms import RDF_TYPE, RDFS

SCHEMA = {
    RDF_TYPE,
    *(f"<{RDFS}{n}>" for n in ("subClassOf", "subPropertyOf", "domain", "range", "label", "comment")),
}
PREDICATES = [f"<urn:p{number}>" for number in range(3)]


def random_quads(rng: random.Random, name="n", size=None):
    """Each graph has its own stretch of the resources, which overlaps its neighbours'."""
    size = size or rng.randint(8, 26)
    resources = [f"<urn:{name}{number}>" for number in range(size)]
    graphs = [None, *(f"<urn:{name}-graph{rng.randrange(1000)}>" for _ in range(rng.randint(1, 6)))]
    quads = set()
    for graph in graphs:
        first = rng.randrange(size)
        own = (resources * 2)[first : first + rng.randint(3, size // 2 + 2)]
        for _ in range(rng.randint(len(own) - 1, len(own) + 3)):
            s, o = rng.choice(own), rng.choice(own)  # now and then a loop
            statement = s, rng.choice(PREDICATES), o
            quads.add((*statement, graph))
            twist = rng.random()
            if twist < 0.1:
                quads.add((*statement, rng.choice(graphs)))
            elif twist < 0.2:
                quads.add((o, rng.choice(PREDICATES), s, rng.choice(graphs)))
        quads.add((rng.choice(own), PREDICATES[0], '"shared text"', graph))
        quads.add((rng.choice(own), rng.choice(sorted(SCHEMA)), rng.choice(resources), graph))
    return sorted(quads, key=str)


def with_schema(rng: random.Random, quads):
    """The quads, and more that make classes and properties of some of their resources."""
    chosen = rng.choices(sorted({quad[0] for quad in quads}), k=8)
    graphs = sorted({quad[3] for quad in quads}, key=str)
    more = [(rng.choice(chosen), name, rng.choice(chosen), rng.choice(graphs)) for name in sorted(SCHEMA) * 2]
    return sorted({*quads, *more}, key=str)


def random_options(rng: random.Random, quads):
    graphs = sorted({graph for *_, graph in quads if graph})
    options = {"max_length": rng.randint(1, 7), "directed": rng.random() < 0.25}
    if rng.random() < 0.15:
        options["include"] = rng.sample(PREDICATES, 2)
    if rng.random() < 0.15:
        options["exclude"] = rng.sample(PREDICATES, 1)
    if rng.random() < 0.2 and graphs:
        options["graphs"] = rng.sample(graphs, rng.randint(1, len(graphs)))
    visible = sorted({s for s, *_, graph in quads if graph in options.get("graphs", [graph])})
    return rng.choice(visible), rng.choice(visible), options


def schema_resources(quads):
    """The classes, and the properties."""
    classes, properties = set(), set()
    for s, p, o, *_ in quads:
        name = p[:-1].rpartition("#")[2]
        classes |= {s, o} if name == "subClassOf" else {o} if name in ("type", "domain", "range") else set()
        properties |= {s, o} if name == "subPropertyOf" else {s} if name in ("domain", "range") else set()
    return classes, properties


def brute_force(
    quads, start, end, max_length, directed=False, include=None, exclude=(), graphs=None, layer=None
):
    """Every path as a tuple of statements, sorted."""
    steps = defaultdict(set)
    classes, properties = schema_resources(quads)
    schema = classes | properties

    def follows(s, p, o):
        if include is not None:
            return p in include
        if layer == "schema":
            return p in SCHEMA or {s, o} <= schema
        return layer == "all" or p not in SCHEMA

    def may_pass(vertex):
        if layer == "instances":
            return vertex not in classes
        return layer != "schema" or include is not None or vertex in schema

    for s, p, o, graph in quads:
        allowed = p not in exclude and follows(s, p, o)
        if allowed and not o.startswith('"') and (graphs is None or graph in graphs):
            steps[s].add((o, (s, p, o)))
            if not directed:
                steps[o].add((s, (s, p, o)))

    def walk(visited, path):
        for vertex, statement in steps[visited[-1]]:
            if vertex in visited:
                continue
            if vertex == end:
                yield (*path, statement)
            elif len(path) + 1 < max_length and may_pass(vertex):
                yield from walk([*visited, vertex], (*path, statement))

    return sorted(walk([start], ()))
