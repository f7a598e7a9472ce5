"""The SDK and `atlas paths`, against a node in a process of its own."""

import json
import subprocess
from itertools import combinations, islice

import pytest
from rdflib import RDF, URIRef

import atlas
import atlas.aio
from atlas.errors import NotFound
from tests.support.processes import ATLAS, Cluster, environment

EX = "http://example.org/"
DATA = r"""
@prefix : <http://example.org/> . @prefix rdfs: <http://www.w3.org/2000/01/rdf-schema#> .
:ada :wrote :notes ; :knows [ :built :engine ] ; rdfs:label "Ada", "Адa"@ru ; a :Person .
:notes :describe :engine ; rdfs:label "Notes\u001B[2J" .
:hermit a :Person .
"""
CLIQUE = "".join(f"<urn:n{a}> <urn:p> <urn:n{b}> .\n" for a, b in combinations(range(30), 2))


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("paths"), 1) as started:
        with atlas.connect(started.urls) as store:
            store.publish(DATA + CLIQUE, format="turtle")
        yield started


def run(cluster, *arguments):
    command = [*ATLAS, "paths", "--url", cluster.urls[0], *arguments]
    return subprocess.run(command, capture_output=True, text=True, env=environment(), check=False)


def test_the_terminal_shows_chains_with_labels_and_arrows(cluster):
    lines = run(cluster, EX + "notes", EX + "ada", "--explain", "--algorithm", "borders").stdout.splitlines()
    assert lines[0] == r"Notes\u001B[2J <-[wrote]- Ada"
    assert lines[1].startswith(r"Notes\u001B[2J -[describe]-> engine <-[built]- _:")
    assert lines[2] == "2 paths of at most 4 statements"
    assert lines[-1].startswith("default ")


def test_the_terminal_tells_the_three_answers_apart(cluster):
    assert run(cluster, EX + "ada", EX + "hermit").stdout == "No path of at most 4 statements\n"
    assert "Stopped at the limit of 1 path" in run(cluster, EX + "ada", EX + "notes", "--limit", "1").stdout
    unknown = run(cluster, EX + "ada", EX + "nobody")
    assert unknown.returncode and "unknown resource" in unknown.stderr


def test_layers_and_groups_from_the_terminal_and_the_sdk(cluster):
    assert "Not followed: rdf:type, " in run(cluster, EX + "ada", EX + "hermit").stderr
    through_the_class = run(cluster, EX + "ada", EX + "hermit", "--layer", "all")
    assert through_the_class.stdout.startswith("Ada -[type]-> Person <-[type]- hermit\n")
    with atlas.connect(cluster.urls) as store:
        assert str(RDF.type) in store.paths(EX + "ada", EX + "hermit", layer="instances").left_out
        store.publish("<urn:a> <urn:p> <urn:b> .", graph="urn:graph", group="mine")
        report = store.paths("urn:a", "urn:b", algorithm="borders", explain=True).explain
        assert [each["group"] for each in report["knowledgebases"]] == ["mine"]


def test_the_command_writes_json_and_rdf(cluster):
    assert json.loads(run(cluster, EX + "ada", EX + "engine", "-o", "json", "--count").stdout)["count"] == 2
    assert len(run(cluster, EX + "ada", EX + "engine", "-o", "ntriples").stdout.splitlines()) == 4


def test_the_sdk_lists_streams_and_looks_around(cluster):
    wrote = tuple(URIRef(EX + name) for name in ("ada", "wrote", "notes"))
    with atlas.connect(cluster.urls) as store:
        assert list(store.paths(EX + "ada", EX + "notes", directed=True)) == [[wrote]]
        assert len(store.subgraph(EX + "ada", EX + "engine", exclude=EX + "knows").to_graph()) == 2
        endless = store.iter_paths("urn:n0", "urn:n1", max_length=20)
        assert [len(path) for path in islice(endless, 2000)] == [1] + [2] * 28 + [3] * 756 + [4] * 1215
        endless.close()
        assert len(store.neighbours(EX + "ada")) == 5
        assert [tuple(row) for row in store.neighbours(property=EX + "wrote")] == [wrote]
        assert [tuple(row) for row in store.neighbours(EX + "notes", property=EX + "wrote")] == [wrote]
        with pytest.raises(NotFound):
            store.neighbours(EX + "nobody")


async def test_a_restarted_node_opens_its_image_and_sees_later_writes(cluster):
    (node,) = cluster.nodes
    async with atlas.aio.connect(node.url) as store:
        assert (await store.paths(EX + "ada", EX + "hermit")).count == 0
        tables = sorted((node.folder / "paths").glob("table-*"), key=lambda path: path.stat().st_size)
        await store.update(f"INSERT DATA {{ <{EX}hermit> <{EX}read> <{EX}notes> }}")
    node.kill()
    node.start()
    async with atlas.aio.connect(node.url) as store:
        assert [len(path) async for path in store.iter_paths(EX + "ada", EX + "hermit")] == [2, 4]
    assert tables[-1].exists()
