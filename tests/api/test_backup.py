"""Dump and restore."""

import http.client
import random

import pyoxigraph as ox
import pytest

from atlas.engine.holders import shard_scans
from atlas.server.backup import transfer
from tests.support.served import served

AWKWARD = """
@prefix xsd: <http://www.w3.org/2001/XMLSchema#> .
<urn:s> <urn:p> "48.858370123"^^xsd:double, "007"^^xsd:integer, 7, "n/a"^^xsd:integer,
    "a\\tb\\n🐢"@en-GB, _:n .
<urn:g> { _:n <urn:p> [] . <urn:s> <urn:p> 7 }
"""


def dump(atlas):
    return atlas.using(atlas.nodes[0].network_key).get("/dump").ok().body


def quads(atlas):
    return sorted(atlas.get("/store").ok().text.splitlines())


@pytest.fixture
def other(tmp_path):
    """Another network, with another salt and other shards."""
    with served(tmp_path / "other", shard_bits=4, keys=7) as running:
        yield running


def test_graphs_blank_nodes_and_terms_survive(atlas, other):
    atlas.publish(AWKWARD + "<urn:s> <urn:p> <urn:removed> .")
    atlas.update("DELETE DATA { <urn:s> <urn:p> <urn:removed> }")
    archive = dump(atlas)
    for _ in range(2):
        other.post("/restore", archive).ok()
        assert quads(other) == quads(atlas)
    assert len(quads(other)) == 8
    assert len(other.rows("?o : (?s, <urn:p>, ?o) AND (?o >= 7) AND (?o < 8)")) == 2


def test_ownership_survives_two_moves(atlas, other, tmp_path):
    def removal(client, name):
        return client.post("/update", f"DELETE DATA {{ <urn:{name}> <urn:p> 1 }}")

    atlas.using("ann").publish("<urn:ann> <urn:p> 1 . <urn:both> <urn:p> 1 .")
    atlas.publish("<urn:nobody> <urn:p> 1 .")
    other.post("/restore", dump(atlas)).ok()
    other.using("bo").publish("<urn:both> <urn:p> 1 .")
    with served(tmp_path / "last", 2) as last:
        last.post("/restore", dump(other)).ok()
        elsewhere = last.clients[1]
        assert quads(last) == quads(atlas)
        removal(elsewhere, "ann").problem(403)
        removal(elsewhere.using("bo"), "ann").problem(403)
        assert removal(elsewhere.using("bo"), "both").json["still_claimed"] == 1
        for name in ("ann", "both", "nobody"):
            removal(elsewhere.using("ann"), name).ok()
        assert quads(last) == []


def test_a_restore_brings_back_what_was_removed_since(atlas):
    atlas.publish(AWKWARD)
    before, archive = quads(atlas), dump(atlas)
    atlas.emptied().using(atlas.nodes[0].network_key).post("/restore", archive).ok()
    assert quads(atlas) == before


def test_a_shard_of_many_pieces(atlas, other, monkeypatch):
    monkeypatch.setattr(shard_scans, "PAGE_CLAIMS", 100)
    monkeypatch.setattr(transfer, "_BATCH_CLAIMS", 1_000)
    document = "".join(f"<urn:s> <urn:p> {number} .\n" for number in range(2_000))
    for graph in ("urn:a", "urn:b"):
        atlas.publish(document, graph=graph)
    assert other.post("/restore", dump(atlas)).json == {"claims": 4_000}
    assert quads(other) == quads(atlas)


def test_a_statement_with_more_claims_than_a_page(atlas, other, monkeypatch):
    monkeypatch.setattr(shard_scans, "PAGE_CLAIMS", 100)
    atlas.publish("".join(f"<urn:s> <urn:p> <urn:o{n % 3}> <urn:g{n}> .\n" for n in range(600)))
    assert other.post("/restore", dump(atlas)).json == {"claims": 600}
    assert quads(other) == quads(atlas)


def test_a_cut_or_damaged_dump_restores_nothing(atlas, other):
    atlas.publish(AWKWARD)
    archive, chance = dump(atlas), random.Random(1)
    for length in (len(archive) - 1, len(archive) - 37, *chance.sample(range(13, len(archive)), 20)):
        assert "cut short" in other.post("/restore", archive[:length]).problem(400)
    for place in chance.sample(range(len(archive)), 60):
        damaged = bytearray(archive)
        damaged[place] ^= 1 << chance.randrange(8)
        other.post("/restore", bytes(damaged)).problem(400)
    other.post("/restore", archive + archive).problem(400)
    assert "atlas publish" in other.post("/restore", AWKWARD).problem(400)
    assert "format '2'" in other.post("/restore", archive.replace(b"DUMP 1", b"DUMP 2")).problem(400)
    assert other.get("/status").json["entries"] == 0


def test_a_dump_that_lacks_a_shard_never_looks_whole(tmp_path):
    with served(tmp_path, 2, replicas=1) as atlas:
        atlas.publish("".join(f"<urn:s:{number}> <urn:p> 1 .\n" for number in range(500)))
        atlas.run(atlas.nodes[1].stop())
        try:
            reply = atlas.get("/dump")
        except (http.client.IncompleteRead, ConnectionError):
            return
        assert "shard" in reply.problem(503)


def test_schema_org(atlas, other, public_data):
    (path,) = (public_data / "schemaorg").glob("*.ttl*")
    atlas.publish(path.read_bytes())
    other.post("/restore", dump(atlas)).ok()
    restored = set(ox.parse("\n".join(quads(other)), ox.RdfFormat.N_QUADS))
    assert len(restored) == 17_949
    assert quads(other) == quads(atlas)
