"""A folder or dump that the release wrote on one node opens whole."""

import json
import urllib.request

import pytest

import atlas
from atlas.server.upgrade import merging
from tests.support.processes import ROOT, NodeProcess, get_json
from tests.upgrade.release import dumped_claims, editing, python, run_program

KNOWS = "GRAPH <urn:people> { <urn:a> <urn:knows> <urn:b> }"


def claims_in(store, folder):
    store.dump(folder / "now.atlas")
    return dumped_claims(folder / "now.atlas")


def check_owners(url):
    with atlas.connect(url, secret="mallory") as store, pytest.raises(atlas.Forbidden):
        store.update("DELETE WHERE { <urn:restored> ?p ?o }")
    with atlas.connect(url, secret="carol") as store:
        assert store.update("DELETE WHERE { <urn:restored> ?p ?o }").removed == 1
    for secret, stays in (("alice", True), ("bob", False)):
        with atlas.connect(url, secret=secret) as store:
            store.update(f"DELETE DATA {{ {KNOWS} }}")
            assert bool(store.query(f"ASK {{ {KNOWS} }}")) == stays


def check_mashup(url):
    assert [item["name"] for item in get_json(url + "/mashups")["items"]] == ["few"]
    refresh = urllib.request.Request(url + "/mashups/few", b"", {"Authorization": "Bearer alice"})
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(refresh) as response:
        assert json.load(response)["statements"] == 3


@pytest.mark.parametrize("small_pages", [False, True])
def test_an_embedded_store_is_usable_at_once(alone, written, tmp_path, monkeypatch, small_pages):
    if small_pages:
        monkeypatch.setattr(merging, "BUFFERED_ENTRIES", 1)
        monkeypatch.setattr(merging, "TEXT_BYTES", 20_000)
    with atlas.open(alone) as store:
        assert claims_in(store, tmp_path) == dumped_claims(written / "alone.atlas")
        assert len(store.query("SELECT * { ?s <urn:n> ?n FILTER(?n >= 2490) }")) == 11
        assert len(store.query("SELECT * { GRAPH ?g { ?s ?p '2001-02-03'^^xsd:date } }")) == 1
        assert store.paths("urn:a", "urn:c").count == 1
        store.update("INSERT DATA { <urn:new> <urn:p> 1 }")
    assert not (alone / "store").exists()
    with atlas.open(alone) as store:
        assert store.query("ASK { <urn:new> <urn:p> 1 }")


def test_a_node_keeps_owners_and_mashups_and_the_release_then_refuses_its_folder(alone, release):
    node = NodeProcess(alone)
    try:
        node.start()
        check_mashup(node.url)
        check_owners(node.url)
    finally:
        node.kill()
    refused = python(release, "-m", "atlas", "node", "--data", alone, "--bind", node.address)
    assert refused.returncode and "has format 2" in refused.stderr and "upgrade Atlas" in refused.stderr


def test_a_released_dump_restores_whole(written, tmp_path):
    node = NodeProcess(tmp_path / "node")
    try:
        with atlas.connect(node.start().url) as store:
            store.restore(written / "alone.atlas")
            (added,) = set(claims_in(store, tmp_path)) ^ set(dumped_claims(written / "alone.atlas"))
        assert added[1] == "<urn:atlas:restored-salt>"
        check_mashup(node.url)
        check_owners(node.url)
    finally:
        node.kill()


def test_an_upgrade_can_be_killed_at_any_change_to_the_disk(alone, written, tmp_path):
    run_program(ROOT, "kill_upgrades.py", alone, tmp_path / "killed")
    expected, folders = dumped_claims(written / "alone.atlas"), list((tmp_path / "killed").iterdir())
    assert len(folders) > 10
    for folder in folders:
        with atlas.open(folder) as store:
            assert claims_in(store, tmp_path) == expected, folder
        assert not (folder / "store").exists()


def test_an_old_store_that_cannot_be_read_is_left_as_it_was(alone):
    with (alone / "store/data.mdb").open("r+b") as file:
        file.write(bytes(8192))
    with pytest.raises(atlas.CannotStart, match=r"old store in .* cannot be read"):
        atlas.open(alone)
    assert json.loads((alone / "node.json").read_text())["format"] == 1


def test_an_old_store_that_lost_its_holder_lists_is_not_taken_for_an_empty_one(alone):
    with editing(alone, b"records") as transaction:
        for key in list(transaction.cursor().iternext(values=False)):
            transaction.delete(key)
    with pytest.raises(atlas.CannotStart, match="no holder lists"):
        atlas.open(alone)
    assert (alone / "store/data.mdb").exists()


def test_a_damaged_block_stops_the_upgrade_and_deletes_nothing(alone):
    with editing(alone, b"live-0") as transaction:
        key, block = next(iter(transaction.cursor()))
        transaction.put(key, block[:-8])
    with pytest.raises(atlas.CannotStart, match=r"cannot be upgraded.*wrong length"):
        atlas.open(alone)
    assert (alone / "store/data.mdb").exists()
