"""Seeing what is stored, getting it out, and publishing from a URL or a folder."""

import gzip
import json

import pandas as pd
import pyarrow as pa
import pyoxigraph
import pytest

import atlas
from atlas.engine.holders import shard_scans
from atlas.server.api.routes import graph_store
from tests.support.clients import on_terminal, output, run
from tests.support.served import Client, served
from tests.support.websites import website

DATA = """
@prefix : <http://example.org/> .
:ann :name "Ann \\"A\\"\\nŻółw"@pl ; :age 41 ; :knows [ :name "Bob" ] .
:pets { :rex :age 3, "003"^^<http://www.w3.org/2001/XMLSchema#integer> ; :owner _:b . _:b :name "Cyd" }
"""


def canonical(client):
    quads = pyoxigraph.parse(client.get("/store").body, pyoxigraph.RdfFormat.N_QUADS)
    dataset = pyoxigraph.Dataset(quads)
    dataset.canonicalize(pyoxigraph.CanonicalizationAlgorithm.UNSTABLE)
    return sorted(map(str, dataset))


@pytest.fixture(scope="module")
def three(tmp_path_factory):
    with served(tmp_path_factory.mktemp("three"), 3) as running:
        yield running


@pytest.fixture
def network(three):
    three.emptied().publish(DATA)
    return three


@pytest.mark.parametrize("name", ["a.nq", "a.trig.gz", "A.JSONLD.XZ", "a.nq.bz2", "a.v2.trig.zst"])
def test_an_export_publishes_back_the_same(connect, network, tmp_path, name):
    before = canonical(network)
    with connect(network.url) as store:
        store.export(tmp_path / name)
        store.update("CLEAR ALL")
        assert store.publish(tmp_path / name).statements == 8
    assert canonical(network) == before


def test_one_graph_an_old_version_and_what_cannot_be_exported(network, tmp_path):
    where = ("--url", network.url)
    version = network.get("/graphs").headers["Atlas-Version"]
    assert "saved as one" in run("export", tmp_path / "all.ttl", *where).stderr
    network.emptied()
    output("export", tmp_path / "pets.nt.gz", "--graph", "http://example.org/pets", "--at", version, *where)
    assert len(gzip.decompress((tmp_path / "pets.nt.gz").read_bytes()).splitlines()) == 4
    assert len(output("export", "-", "--graph", "default", "--at", version, *where).splitlines()) == 4
    kept = (tmp_path / "all.ttl").read_bytes()
    assert run("export", tmp_path / "all.ttl", "--graph", "urn:none", *where).returncode == 1
    assert (tmp_path / "all.ttl").read_bytes() == kept
    assert "which format" in run("export", tmp_path / "all.txt", *where).stderr


def test_an_export_is_read_a_page_at_a_time(network, tmp_path, monkeypatch):
    network.publish("".join(f"<urn:s{number}> <urn:p> {number} .\n" for number in range(20_000)))
    sizes, whole = [], graph_store.statement_pages

    async def watched(*arguments, **options):
        async for page in whole(*arguments, **options):
            sizes.append(len(page))
            yield page

    monkeypatch.setattr(shard_scans, "PAGE_CLAIMS", 1000)
    monkeypatch.setattr(graph_store, "statement_pages", watched)
    with atlas.connect(network.url) as store:
        store.export(tmp_path / "a.nq")
    assert sum(sizes) == len((tmp_path / "a.nq").read_text().splitlines()) == 20_008
    assert max(sizes) < 5_000


def test_an_export_keeps_the_file_s_permissions(network, tmp_path):
    (file := tmp_path / "a.nq").touch(0o600)
    with atlas.connect(network.url) as store:
        assert store.export(file) > 0
    assert file.stat().st_mode & 0o777 == 0o600


def test_an_export_says_when_its_format_may_be_at_fault(network, tmp_path, monkeypatch):
    monkeypatch.setattr(shard_scans, "PAGE_CLAIMS", 2)
    network.publish('<urn:a> <urn:says> "x"@ar--rtl .')
    with atlas.connect(network.url) as store, pytest.raises(atlas.AtlasError, match="hold"):
        store.export(tmp_path / "a.n3", graph="default")
    assert not list(tmp_path.iterdir())


def test_graphs_and_their_sizes(connect, network):
    expected = [{"graph": None, "statements": 4}, {"graph": "http://example.org/pets", "statements": 4}]
    for client in network.clients:
        with connect(client.url) as store:
            assert sorted(store.graphs(), key=lambda item: item["graph"] or "") == expected
    status = network.get("/status").json
    assert (status["statements"], status["can_lose"]) == (8, 1)
    assert "8 statements in 2 graphs" in output("graphs", "--url", network.url)
    assert len(json.loads(output("graphs", "-o", "json", "--url", network.url))) == 2
    assert "Can lose: any 1 node" in output("status", "--url", network.url)


def test_one_node_can_lose_none(url):
    assert Client(url).get("/status").json["can_lose"] == 0


def test_frames_and_printing(network):
    text = "PREFIX x: <http://example.org/> SELECT ?who ?age ?none { ?who x:age ?age }"
    with atlas.connect(network.url) as store:
        result = store.query(text)
    assert ["x:ann", "41"] in [line.split() for line in str(result).splitlines()]
    assert list(pd.DataFrame(result).columns) == list(result.to_pandas().columns) == ["who", "age", "none"]
    assert result.to_pandas()["age"].sum() == 41
    body = network.post("/query", text, {"Accept": "application/vnd.apache.arrow.stream"}).ok().body
    assert pa.ipc.open_stream(body).read_all().to_pylist() == [
        {"who": "http://example.org/ann", "age": 41, "none": None}
    ]


def test_the_querys_prefixes_are_used_in_the_terminal_and_in_turtle(network):
    text = "PREFIX x: <http://example.org/> CONSTRUCT WHERE { ?who x:age ?age }"
    assert "x:ann x:age 41" in network.post("/query", text).text
    assert "x:ann" in on_terminal("query", text, "--url", network.url)
    assert "<http://example.org/ann>" in on_terminal("query", text, "--full-iris", "--url", network.url)


def test_a_url_or_a_folder_is_published(connect, url, graph, tmp_path):
    (tmp_path / "deep").mkdir()
    (tmp_path / "deep/A B.TTL").write_text("<a:s> <a:p> 1 .")
    (tmp_path / "notes.txt").write_text("not RDF")
    with website() as site, connect(url) as store:
        site.documents["/data.ttl"] = "<a:s> <a:p> <#it> ."
        assert store.publish(tmp_path, graph=graph).statements == 1
        store.publish(site.url + "/data.ttl", graph=graph)
        assert "1 statement" in output("publish", site.url + "/data.ttl", "--url", url, "--graph", graph)
        with pytest.raises(atlas.BadInput, match="404"):
            store.publish(site.url + "/absent.ttl")
        found = {str(row.o) for row in store.query("SELECT ?o { ?s ?p ?o }", graph=graph)}
    assert found == {"1", site.url + "/data.ttl#it"}
