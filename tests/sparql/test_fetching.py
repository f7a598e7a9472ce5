"""LOAD and SERVICE, against two servers that the test starts: one allowed in part, one not at all."""

import asyncio
import json
from dataclasses import dataclass, replace

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from atlas.engine.fetch import Fetcher
from atlas.errors import BadInput, BadQuery, DeadlineExceeded, Forbidden, LimitExceeded
from atlas.limits import Budget, Limits
from tests.support.nodes import network
from tests.support.stores import NetworkStore

TURTLE = "<urn:x:a> <urn:x:p> [ <urn:x:q> <relative> ] ."
BINDINGS = [{"x": {"type": "bnode", "value": "n"}}, {"x": {"type": "literal", "value": "far"}}]
DOCUMENTS = {
    "data": (TURTLE, "text/turtle"),
    "untyped.ttl": (TURTLE, "text/plain"),
    "broken": (TURTLE + " oops", "text/turtle"),
    "long": (TURTLE * 1000, "text/turtle"),
    "page": ("<html></html>", "text/html"),
    "context": ('{"@context": {"name": "urn:x:name"}}', "application/ld+json"),
    "near.jsonld": ('{"@context": "context", "@id": "urn:x:a", "name": "A"}', "application/ld+json"),
    "far.jsonld": ('{"@context": "/private/context", "@id": "urn:x:a", "name": "A"}', "application/ld+json"),
    "sparql": (json.dumps({"head": {"vars": ["x"]}, "results": {"bindings": BINDINGS}}), "application/json"),
}


@dataclass
class Site:
    url: str
    asked: list
    queries: list


@pytest.fixture
async def sites():
    async def respond(request):
        site, name = by_port[request.url.port], request.path.rpartition("/")[2]
        site.asked.append(request.path)
        site.queries += (await request.post()).getall("query", [])
        if name in ("moved", "loop"):
            raise web.HTTPFound(request.query.get("to", "loop"))
        if name == "stall":
            await over.wait()
        if name not in DOCUMENTS:
            raise web.HTTPNotFound
        return web.Response(text=DOCUMENTS[name][0], content_type=DOCUMENTS[name][1])

    def server():
        app = web.Application()
        app.router.add_route("*", "/{path:.*}", respond)
        return TestServer(app, host="127.0.0.1")

    over = asyncio.Event()
    async with server() as first, server() as second:
        by_port = {each.port: Site(f"http://127.0.0.1:{each.port}", [], []) for each in (first, second)}
        yield list(by_port.values())
        over.set()


@pytest.fixture
def fetch(sites):
    return Fetcher([f"{sites[0].url}/open/"], replace(Limits(), max_upload_size=10_000))


@pytest.mark.parametrize("path", ["data", "untyped.ttl", "moved?to=data"])
async def test_load_reads_a_document_against_its_own_address(store, sites, fetch, path):
    data = store()
    await data.run(f"LOAD <{sites[0].url}/open/{path}> INTO GRAPH :g", fetch=fetch)
    assert await data.ask(f"ASK {{ GRAPH :g {{ :a :p/:q <{sites[0].url}/open/relative> }} }}")


async def test_a_json_ld_context_is_fetched_under_the_same_rule(store, sites, fetch):
    data = store()
    with pytest.raises(Forbidden):
        await data.run(f"LOAD <{sites[0].url}/open/far.jsonld>", fetch=fetch)
    await data.run(f"LOAD <{sites[0].url}/open/near.jsonld>", fetch=fetch)
    assert await data.quads() == ["a name A"]
    assert "/private/context" not in sites[0].asked


@pytest.mark.parametrize(
    "address",
    [
        "{other}/open/data",
        "{ours}/private/data",
        "{ours}/opener/data",
        "{ours}/open/../private/data",
        "{ours}/open/%2E%2E/private/data",
        "{ours}/open/..%2Fprivate/data",
        "{ours}/open/moved?to=/private/data",
        "{ours}/open/moved?to={other}/open/data",
        "{file}",
    ],
)
async def test_nothing_outside_the_prefixes_is_asked_for(store, sites, fetch, address, tmp_path):
    ours, other = sites
    (tmp_path / "data.ttl").write_text(TURTLE)
    address = address.format(ours=ours.url, other=other.url, file=(tmp_path / "data.ttl").as_uri())
    data = store()
    with pytest.raises(Forbidden, match="--allow-fetch"):
        await data.run(f"LOAD <{address}>", fetch=fetch)
    with pytest.raises(Forbidden, match="--allow-fetch"):
        await data.ask(f"ASK {{ SERVICE <{address}> {{ ?s ?p ?o }} }}", fetch=fetch)
    await data.run(f"LOAD SILENT <{address}>", fetch=fetch)
    assert not other.asked and set(ours.asked) <= {"/open/moved"} and not await data.quads()


@pytest.mark.parametrize("fetcher", [None, Fetcher([], Limits())])
async def test_by_default_nothing_is_fetched(store, sites, fetcher):
    with pytest.raises(Forbidden):
        await store().run(f"LOAD <{sites[0].url}/open/data>", fetch=fetcher)
    assert not sites[0].asked


@pytest.mark.parametrize(
    ("path", "error", "cause"),
    [
        ("missing", BadInput, "answered 404"),
        ("broken", BadInput, "not an RDF document: line 1"),
        ("loop", BadInput, "redirects more than"),
        ("long", LimitExceeded, "--max-upload-size"),
    ],
)
async def test_a_failed_load_says_why_and_stores_nothing(store, sites, fetch, path, error, cause):
    data = store()
    with pytest.raises(error, match=cause):
        await data.run(f"LOAD <{sites[0].url}/open/{path}>", fetch=fetch)
    assert not await data.quads()


async def test_a_stalled_server_meets_the_deadline(store, sites, fetch):
    with pytest.raises(DeadlineExceeded):
        await store(budget=Budget(0.3)).run(f"LOAD <{sites[0].url}/open/stall>", fetch=fetch)


async def test_blank_nodes_of_two_calls_are_not_one(store, sites, fetch):
    call = f"SERVICE <{sites[0].url}/open/sparql> {{ ?x ?p ?o }}"
    assert await store().select(f"SELECT ?x {{ {call} {call} }}", fetch=fetch) == ["far"]


async def test_known_values_are_sent_for_the_variables_that_a_service_always_binds(store, sites, fetch):
    data = store(":a :p 'far' ; :q 1 . :b :p [] ; :q 2 .")
    call = f"SERVICE <{sites[0].url}/open/sparql> {{ ?x :r [] OPTIONAL {{ ?x :r ?n }} }}"
    assert await data.select(f"SELECT ?s {{ {call} ?s :p ?x ; :q ?n }}", fetch=fetch) == ["a"]
    (query,) = sites[0].queries
    assert 'VALUES (?x) { ("far") }' in query and "PREFIX : <urn:x:>" in query


async def test_a_service_that_fails_is_an_error_unless_silent(store, sites, fetch):
    query = f"SELECT ?n {{ BIND(1 AS ?n) SERVICE SILENT <{sites[0].url}/open/page> {{ ?x ?p ?o }} }}"
    assert await store().select(query, fetch=fetch) == ["1"]
    with pytest.raises(BadInput, match="text/html, which is not a SPARQL result"):
        await store().ask(query.replace("SILENT", ""), fetch=fetch)
    with pytest.raises(BadQuery, match="to be bound"):
        await store().ask("ASK { SERVICE ?where { ?x ?p ?o } }", fetch=fetch)


async def test_another_atlas_node_serves_as_an_endpoint(store, tmp_path):
    count = 1_200  # more than one request carries
    async with network(tmp_path, nodes=1) as nodes:
        await NetworkStore(nodes).hold(
            [(f"<urn:x:s{n}>", "<urn:x:far>", f'"ż{n}"') for n in range(2 * count)]
        )
        endpoint = f"{nodes[0].url}/sparql"
        rows = await store("".join(f":s{n} :near {n} ." for n in range(count))).select(
            f"SELECT ?n ?far {{ ?s :near ?n SERVICE <{endpoint}> {{ ?s :far ?far }} }}",
            fetch=Fetcher([endpoint], Limits()),
        )
    assert rows == sorted(f"{n} ż{n}" for n in range(count))
