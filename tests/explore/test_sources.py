"""MashQL's sources by URL, against a web server that the test starts."""

import json
import subprocess
from functools import partial

import pytest

import atlas
from atlas.engine import fetch
from atlas.engine.updates.claim_sink import ClaimSink
from atlas.rdf.reading import ReadOptions, lines
from tests.support.processes import ATLAS, environment
from tests.support.served import key_file, served
from tests.support.websites import website

MINE, THEIRS = "a secret of mine", "a secret of theirs"


@pytest.fixture(scope="module")
def site():
    with website() as running:
        yield running


@pytest.fixture(scope="module")
def network(site, tmp_path_factory):
    folder = tmp_path_factory.mktemp("sources")
    (folder / "publishers").write_text(f"{MINE}\n{THEIRS}\n")
    rules = {"allow_fetch": (site.url + "/open/",), "publishers": folder / "publishers"}
    with served(folder, 2, replicas=1, shard_bits=2, key_file=key_file(folder), **rules) as running:
        yield running


def titles_from(*urls):
    title = {"property": "urn:title", "object": {"variable": "Title"}}
    return json.dumps({"from": urls, "subject": {"restrictions": [title]}})


def titles(client, *urls):
    return [title.strip('"') for (title,) in client.rows(titles_from(*urls))]


def test_sources_are_loaded_once_refreshed_and_removed(site, network):
    one, two = (f"{site.url}/open/{name}" for name in ("one.ttl", "two.trig"))
    site.documents |= {
        "/open/one.ttl": '[] <urn:title> "First" .',
        "/open/two.trig": '<urn:elsewhere> { <urn:b> <urn:title> "Second" }',
    }
    mine, anyone = network.using(MINE), network.clients[1]
    assert titles(mine, one, two) == titles(anyone, one, two) == ["First", "Second"]
    assert (site.asked.count("/open/one.ttl"), mine.ask("ASK { GRAPH <urn:elsewhere> { ?s ?p ?o } }")) == (
        1,
        False,
    )

    site.documents["/open/one.ttl"] = '[] <urn:title> "Changed" .'
    assert titles(anyone, one) == ["First"]
    for method in ("POST", "DELETE"):
        assert network.using(THEIRS).send(method, "/sources", url=one).status == 403
    assert mine.post("/sources", url=one).json["statements"] == 1
    assert titles(anyone, one) == ["Changed"]

    site.documents["/open/one.ttl"] = "<urn:a> <urn:title> broken"
    assert mine.post("/sources", url=one).status == 400
    assert titles(anyone, one) == ["Changed"]
    site.documents["/open/one.ttl"] = ""
    mine.post("/sources", url=one).ok()
    assert titles(anyone, one) == []

    assert [each["url"] for each in anyone.get("/sources").json["items"]] == [one, two]
    assert [mine.send("DELETE", "/sources", url=url).status for url in (one, two, two)] == [204, 204, 404]
    assert not mine.ask(f"ASK {{ GRAPH <{two}> {{ ?s ?p ?o }} }}")


def test_a_source_that_cannot_be_loaded_says_why(site, network):
    site.documents |= {
        "/open/good.ttl": '[] <urn:title> "Good" .',
        "/open/empty.ttl": "",
        "/open/bad.ttl": "oops",
    }
    mine, good = network.using(MINE), site.url + "/open/good.ttl"
    for client, url, headers, status, cause in [
        (mine, site.url + "/closed/good.ttl", {}, 403, "--allow-fetch"),
        (mine, site.url + "/open/absent.ttl", {}, 400, "404"),
        (mine, site.url + "/open/bad.ttl", {}, 400, "not an RDF document"),
        (mine, site.url + "/open/empty.ttl", {}, 400, "holds no statements"),
        (network, good, {}, 401, "secret"),
        (mine, good, {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "document"}, 403, "another site"),
    ]:
        reply = client.get("/query", headers, query=titles_from(url))
        assert (reply.status, url in reply.text, cause in reply.text) == (status, True, True), reply.text
    assert not {"/closed/good.ttl", "/open/good.ttl"} & set(site.asked)
    assert titles(network, "urn:no-such-graph") == []

    mine.publish('<urn:a> <urn:title> "Published" .', graph=good)
    assert mine.post("/sources", url=good).status == 400
    assert titles(network, good) == ["Published"]


def test_refreshing_a_saved_query_fetches_its_own_sources_again(site, network):
    ours, theirs = (f"{site.url}/open/{name}.nt" for name in ("ours", "theirs"))
    site.documents |= {f"/open/{name}.nt": f'<urn:a> <urn:title> "{name}" .' for name in ("ours", "theirs")}
    mine = network.using(MINE)
    network.using(THEIRS).post("/sources", url=theirs).ok()
    assert mine.send("PUT", "/mashups/both", titles_from(ours, theirs)).json["statements"] == 2
    site.documents |= {
        f"/open/{name}.nt": f'<urn:a> <urn:title> "new {name}" .' for name in ("ours", "theirs")
    }
    mine.post("/mashups/both").ok()
    assert titles(network, "atlas://local/mashups/both") == ["new ours", "theirs"]


def test_long_documents_are_stored_as_they_are_read_and_a_late_fault_leaves_nothing(
    site, network, monkeypatch
):
    sizes, change = [], ClaimSink.change

    def noted(writer, remove=None, insert=None):
        sizes.append(len(insert or ()))
        return change(writer, remove, insert)

    monkeypatch.setattr(ClaimSink, "change", noted)
    monkeypatch.setattr(fetch, "ReadOptions", partial(ReadOptions, batch_statements=100))
    monkeypatch.setattr(lines, "CHUNK_SIZE", 1 << 16)
    mine, url = network.using(MINE), site.url + "/open/long.nt"
    sound = "".join(f'<urn:s{n}> <urn:long> "{"long " * 80}" .\n' for n in range(1500))
    load = f"LOAD SILENT <{url}> INTO GRAPH <urn:loaded> ; INSERT DATA {{ <urn:after> <urn:p> 1 }}"

    def stored():
        return len(mine.rows("SELECT ?g ?s { GRAPH ?g { ?s <urn:long> ?o } }"))

    site.documents["/open/long.nt"] = sound + "not RDF"
    for path, text, options in (("/update", load.replace("SILENT", ""), {}), ("/sources", "", {"url": url})):
        sizes.clear()
        assert "not an RDF document: line 1501" in mine.post(path, text, **options).problem(400)
        assert sum(sizes) > 500 and not stored()
    assert (mine.update(load)["inserted"], stored()) == (1, 0)

    site.documents["/open/long.nt"] = sound
    assert (mine.update(load)["inserted"], stored()) == (1501, 1500)
    assert (mine.post("/sources", url=url).json["statements"], stored()) == (1500, 3000)
    assert not list(network.nodes[0].scratch.iterdir())


def test_a_page_with_json_ld_is_a_source(site, network):
    script = '<script type="application/ld+json">{"@id": "urn:a", "urn:title": "In a page"}</script>'
    site.documents["/open/page.html"] = f"<!DOCTYPE html><html><head>{script}</head><body></body></html>"
    assert titles(network.using(MINE), site.url + "/open/page.html") == ["In a page"]


def test_the_sdk_and_the_command(site, network):
    url = site.url + "/open/sdk.nt"
    site.documents["/open/sdk.nt"] = '<urn:a> <urn:title> "A" .'
    with atlas.connect(network.url, secret=MINE) as store:
        assert store.load_source(url) in store.sources()
        store.remove_source(url)
        assert url not in [each["url"] for each in store.sources()]
    command = [*ATLAS, "sources", "--url", network.url, "--secret", MINE, "--load", url]
    listed = subprocess.run(command, capture_output=True, text=True, env=environment(), check=True).stdout
    assert [url, "1"] in [line.split()[:2] for line in listed.splitlines()]
