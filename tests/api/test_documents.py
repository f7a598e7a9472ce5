"""Ordinary files on every route: each stores the same statements, or gets the same explanation."""

import json
import threading
from dataclasses import replace
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

import atlas as sdk
from atlas.engine import publishing
from atlas.errors import AtlasError, BadInput
from atlas.rdf.reading import Batches, lines
from atlas.rdf.terms import RDF
from tests.support.clients import connect_awaiting, run
from tests.support.documents import archive
from tests.support.served import key_file, served

XML = f'<rdf:RDF xmlns:rdf="{RDF}" xmlns:a="a:"><rdf:Description about="a:s">{{}}</rdf:Description></rdf:RDF>'
NODE = '{"@id": "a:s", "a:p": "x"}'
CONTEXT = '{"@context": {"p": "a:p"}}'
VALUES = "SELECT ?o { { ?s ?p ?o } UNION { GRAPH ?g { ?s ?p ?o } } }"

# A file, and the one value that it holds.
READ = {
    "untagged.rdf": (XML.format('<a:p xml:lang="">x</a:p>'), '"x"'),
    "tagged.rdf": (XML.format(f'<a:p xml:lang="en" rdf:datatype="{RDF}langString">x</a:p>'), '"x"@en'),
    "literal.rdf": (XML.format('<a:p rdf:parseType="literal">x</a:p>'), f'"x"^^<{RDF}XMLLiteral>'),
    "schema.jsonld": ('{"@context": "https://schema.org", "url": "a:o"}', "<a:o>"),
    "files.zip": (archive("zip", {"a.jsonld": NODE, "package.json": '{"name": "x"}'}), '"x"'),
    "files.tar.gz": (archive("tar.gz", {"in/a.jsonld": NODE}), '"x"'),
    "xml.ttl": (XML.format("<a:p>x</a:p>"), '"x"'),
    "trig.ttl": ('<a:g> { <a:s> <a:p> "x" }', '"x"'),
    "turtle.nt": ('@prefix : <a:> . :s :p "x" .', '"x"'),
    "script.html": (f'<html><script type="application/ld+json">{NODE}</script>', '"x"'),
    "rdfa.html": ('<html><p about="urn:s" property="urn:p">x</p>', '"x"'),
}
REFUSED = {
    "rdf.json": ('{"a:s": {"a:p": [{"type": "literal", "value": "x"}]}}', "RDF/JSON"),
    "pom.xml": ('<project xmlns="http://maven.apache.org/POM/4.0.0"><name>x</name></project>', "Maven"),
    "page.ttl": ('<!DOCTYPE html><meta property="og:title" content="Not found">', "HTML page"),
    "functional.owl": ("Ontology(<a:o>)", "OWL functional syntax"),
    "pointer.ttl": ("version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
    "dump.nq": (b"ATLAS-DUMP 1\n\xff", "atlas restore"),
}


class Site(SimpleHTTPRequestHandler):
    """The files of a folder. Each page says that its JSON-LD is the file that its query names."""

    def end_headers(self):
        if "?" in self.path:
            link = f'<{self.path.partition("?")[2]}>; rel="alternate"; type="application/ld+json"'
            self.send_header("Link", f'<style.css>; rel="preload", {link}')
        super().end_headers()

    def log_message(self, *_):
        self.server.asked.append(self.path)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    (folder / "open").mkdir()
    for name, (content, _) in (READ | REFUSED).items():
        (folder / "open" / name).write_bytes(content.encode() if isinstance(content, str) else content)
    for name in ("open/context.jsonld", "closed.jsonld"):
        (folder / name).write_text(CONTEXT)
    (folder / "open/home.html").write_text("<html>")
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Site, directory=folder)) as server:
        server.folder, server.url, server.asked = (
            folder / "open",
            f"http://127.0.0.1:{server.server_port}",
            [],
        )
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture(scope="module")
def fetching_network(site, tmp_path_factory):
    folder = tmp_path_factory.mktemp("documents")
    with served(folder, key_file=key_file(folder), allow_fetch=(f"{site.url}/open/",)) as running:
        yield running


@pytest.fixture
def node(fetching_network):
    return fetching_network.emptied()


def form(*parts):
    """From (field, file name, content)."""
    body = b"".join(
        f'--b\r\nContent-Disposition: form-data; name="{field}"; filename="{name}"\r\n\r\n'.encode()
        + content
        + b"\r\n"
        for field, name, content in parts
    )
    return body + b"--b--\r\n", {"Content-Type": "multipart/form-data; boundary=b"}


def send(route, node, site, name):
    """The reason for a refusal, or None."""
    file = site.folder / name
    if route in ("blocking", "asyncio"):
        with (sdk.connect if route == "blocking" else connect_awaiting)(node.url) as store:
            try:
                store.publish(file)
            except AtlasError as error:
                return str(error)
        return None
    reply = {
        "body": lambda: node.post("/publish", file.read_bytes()),
        "form": lambda: node.post("/publish", *form(("document", name, file.read_bytes()))),
        "store": lambda: node.post("/store", file.read_bytes(), graph="a:given"),
        "load": lambda: node.post("/update", f"LOAD <{site.url}/open/{name}>"),
    }[route]()
    return reply.problem(400) if reply.status >= 300 else None


@pytest.mark.parametrize("route", ["body", "form", "store", "load", "blocking", "asyncio"])
def test_each_route_reads_or_names_each_file(route, node, site):
    for name, (_, what) in REFUSED.items():
        assert what in send(route, node, site, name)
    assert not node.rows(VALUES)
    for name, (_, value) in READ.items():
        assert send(route, node.emptied(), site, name) is None
        assert node.rows(VALUES) == [(value,)], name


def test_the_command_line_reads_each_file_and_leaves_other_data_out_of_a_folder(node, site, tmp_path):
    (tmp_path / "package.json").write_text('{"name": "x", "devDependencies": {"@types/node": "1"}}')
    (tmp_path / "pom.xml").write_text(REFUSED["pom.xml"][0])
    (tmp_path / "keys.json").write_text('{"@id": "a:s", "a:p": "x", "colour": "red"}')
    (tmp_path / "faulty.ttl").write_text('<a:s> <a:p> "x"@en_GB .\n<a:s> <a:p> 12:30 .\n<a:s> <a:p> "x" .')
    done = run("publish", tmp_path, *(site.folder / name for name in READ), "--lenient", "--url", node.url)
    assert done.returncode == 0 and f"{len(READ) + 2} statements from {len(READ) + 2} files" in done.stdout
    for said in (
        "package.json, which is JSON but",
        "pom.xml, which is a Maven",
        '"colour"',
        "ttl, line 2: skipped",
    ):
        assert said in done.stderr
    assert set(node.rows(VALUES)) == {(value,) for _, value in READ.values()}
    refused = run("publish", site.folder / "pom.xml", "--url", node.url)
    assert refused.returncode == 1 and "Maven" in refused.stderr


def test_load_gives_the_warnings_of_its_documents(node, site):
    with sdk.connect(node.url) as store:
        (warning,) = store.update(f"LOAD <{site.url}/open/files.zip>").warnings
    assert "files.zip>: left out package.json" in warning


def test_a_node_says_how_far_it_is_with_an_upload_to_its_sender_alone(node, monkeypatch):
    monkeypatch.setattr(lines, "CHUNK_SIZE", 200_000)
    mine, key, seen = node.using("mine"), {"Idempotency-Key": "k"}, []

    class Watched(Batches):
        def __init__(self, path, options):
            super().__init__(path, replace(options, batch_statements=1))

        def __next__(self):
            batch = super().__next__()
            assert node.using("another").get("/publish/progress", key).status == 404
            seen.append(mine.get("/publish/progress", key).ok().json["share"])
            return batch

    monkeypatch.setattr(publishing, "Batches", Watched)
    mine.post("/publish", f'<a:s> <a:p> "{"x" * 1000}" .\n' * 4000, key).ok()
    assert len(seen) > 3 and seen == sorted(seen) and 0 < seen[0] < 0.5 < seen[-1] <= 1
    assert mine.get("/publish/progress", key).status == 404


def naming(context):
    return json.dumps({"@context": context, "@id": "a:s", "p": "x"})


def test_a_node_follows_a_link_to_a_context_within_the_fetch_rule(node, site):
    assert node.publish(naming(f"{site.url}/open/home.html?context.jsonld"))["statements"] == 1
    site.asked.clear()
    refusal = node.post("/publish", naming(f"{site.url}/open/home.html?/closed.jsonld")).problem(403)
    assert "--context" in refusal and "/closed.jsonld" not in site.asked
    assert node.update(f"LOAD <{site.url}/open/home.html?schema.jsonld>")["inserted"] == 1


def test_a_context_may_be_a_part_of_the_form(node, site):
    url = f"{site.url}/absent.jsonld"
    parts = ("document", "a.jsonld", naming(url).encode()), ("context", url, CONTEXT.encode())
    assert node.post("/publish", *form(*parts)).ok().json == {"statements": 1, "skipped": []}


@pytest.mark.parametrize("connect", [sdk.connect, connect_awaiting], ids=["blocking", "asyncio"])
def test_the_sdk_finds_contexts_on_its_own_side(connect, node, site, tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "in/outer é.jsonld").write_text('{"@context": ["../inner.jsonld"]}')
    (tmp_path / "inner.jsonld").write_text(CONTEXT, "utf-8-sig")
    (tmp_path / "a.jsonld").write_text(naming("in/outer%20é.jsonld"))
    closed, absent = f"{site.url}/closed.jsonld", f"{site.url}/absent.jsonld"
    with connect(node.url) as store:
        for source, options in [
            (tmp_path / "a.jsonld", {}),
            (tmp_path / "a.jsonld", {"base": "http://elsewhere.invalid/data/"}),
            (naming(closed), {}),
            (naming(f"{site.url}/open/home.html?/closed.jsonld"), {}),
            (archive("zip", {"a.jsonld": naming(closed)}), {}),
            (archive("tar.gz", {"a.jsonld": naming(closed)}), {}),
            (naming(absent), {"contexts": {absent: tmp_path / "inner.jsonld"}}),
        ]:
            assert store.publish(source, **options).statements == 1
        # Text from a stranger cannot name the user's files.
        for reference in (str(tmp_path / "inner.jsonld"), (tmp_path / "inner.jsonld").as_uri()):
            with pytest.raises(AtlasError, match="did not come with the document"):
                store.publish(naming(reference))
        with pytest.raises(BadInput, match="not a JSON-LD context"):
            store.publish(naming(absent), contexts={absent: '{"p": "a:p"}'})
        assert '"q"' in store.publish('{"@id": "a:s", "a:p": 1, "q": 2}').warnings[0]


def test_the_command_line_fetches_a_context_once_or_takes_it_from_a_file(node, site, tmp_path):
    closed, absent = f"{site.url}/closed.jsonld", f"{site.url}/absent?v=1"
    for name, context in {"a": closed, "b": closed, "c": absent, "d": "context.json"}.items():
        (tmp_path / f"{name}.jsonld").write_text(naming(context))
    (tmp_path / "context.json").write_text(CONTEXT)
    site.asked.clear()
    done = run("publish", tmp_path, "--context", f"{absent}={tmp_path}/context.json", "--url", node.url)
    assert "4 statements from 5 files" in done.stdout and site.asked == ["/closed.jsonld"]
