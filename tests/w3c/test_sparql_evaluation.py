"""The query, update, results and federation suites, on three nodes that each hold a third of the data."""

import csv
import io
import re
from contextlib import AsyncExitStack

import pytest
import pytest_asyncio
from aiohttp import web
from aiohttp.test_utils import TestServer

from atlas.algebra.query import Ask, Call, Distinct, Extend, Group, OrderBy, Project, Select, Slice
from atlas.algebra.walk import nodes
from atlas.engine.fetch import Fetcher
from atlas.languages.sparql import parse_query
from atlas.limits import Limits
from atlas.rdf import formats
from atlas.rdf.writing import write
from tests.support.nodes import network
from tests.support.stores import MemoryStore, NetworkStore
from tests.w3c.comparing import by_value, canonical, rows_of
from tests.w3c.manifests import cases
from tests.w3c.sparql_suites import (
    SUITES,
    as_rows,
    expected,
    query_data,
    read_results,
    statements,
    update_data,
)

pytestmark = pytest.mark.asyncio(loop_scope="module")

EXEMPT_QUERIES = {
    "expression/not-not": "a tagged string and an ill-typed boolean keep their truth values of SPARQL 1.1",
    "cast/cast-decimal": 'it expects the stored "0E1"^^xsd:double back as "0.0"; Atlas keeps lexical forms',
    "csv-tsv-res/tsv03": 'it expects the stored "1.0E6"^^xsd:double back as 1.0e6; Atlas keeps lexical forms',
}
FORMATS = {".srx": formats.XML, ".srj": formats.JSON, ".tsv": formats.TSV}


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def store(tmp_path_factory):
    async with network(tmp_path_factory.mktemp("w3c"), nodes=3, replicas=1) as started:
        yield NetworkStore(started)


async def run_query(store, entry):
    action = entry.get("mf:action")
    file = action.get("qt:query")
    query = parse_query(file.text, base=file.value)
    data = query_data(action)
    if query.dataset.named is not None:  # FROM names graphs of the store, which fetches nothing
        for graph in {*query.dataset.default, *query.dataset.named} - {quad[3] for quad in data}:
            data += statements(graph[1:-1], graph)
    async with AsyncExitStack() as stack:
        fetch, moved = await start_endpoints(action, stack)
        await store.hold([tuple(moved.get(term, term) for term in quad) for quad in data])
        text = re.sub("<[^<> ]*>", lambda found: moved.get(found[0], found[0]), file.text)
        return query, await store.query(text, file.value, fetch=fetch), moved


async def start_endpoints(action, stack):
    """A server on loopback for each endpoint that the test names, and the IRIs that they have here."""
    stores, moved = {}, {}

    async def respond(request):
        text = (await request.post())["query"]
        found = await stores[f"<{request.url}>"].query(text, fetch=fetch)
        return web.Response(body=b"".join(write(found, formats.JSON)), content_type=formats.JSON.media_type)

    for service in action.all("qt:serviceData"):
        app = web.Application()
        app.router.add_post("/sparql", respond)
        server = await stack.enter_async_context(TestServer(app, host="127.0.0.1"))
        address = moved[str(service.get("qt:endpoint").term)] = f"<{server.make_url('/sparql')}>"
        stores[address] = MemoryStore(query_data(service))
    fetch = Fetcher([address[1:-1] for address in stores], Limits())
    return fetch, moved


def is_ordered(body):
    while isinstance(body, Slice | Distinct | Project):
        body = body.operand
    return isinstance(body, OrderBy)


def computed_variables(body):
    """Those whose numbers the query works out. Stored numbers must come back exactly as written."""
    grouped = any(isinstance(node, Group) for node in nodes(body))
    extensions = [node for node in nodes(body) if isinstance(node, Extend)]
    return {node.variable for node in extensions if grouped or isinstance(node.expression, Call)}


@pytest.mark.parametrize("entry", cases(*SUITES, kinds=["QueryEvaluationTest"], exempt=EXEMPT_QUERIES))
async def test_query(store, entry):
    query, found, moved = await run_query(store, entry)
    file = entry.get("mf:result")
    wanted = expected(file)
    if isinstance(query.form, Select | Ask):
        suffix = file.path.suffix if file.path.suffix in FORMATS else ".srj"
        found = read_results(b"".join(write(found, FORMATS[suffix])), suffix)
    else:
        found = None, rows_of(found)
    if isinstance(wanted, bool):
        assert found is wanted
        return
    assert set(found[0] or ()) == set(wanted[0] or ())
    computed = computed_variables(query.body)

    def table(rows):
        rows = [
            {
                name: by_value(term) if name in computed else moved.get(term, term)
                for name, term in row.items()
            }
            for row in rows
        ]
        if entry.get("mf:resultCardinality"):  # REDUCED may keep any number of copies
            rows = [row for at, row in enumerate(rows) if row not in rows[:at]]
        return canonical(rows, isinstance(query.form, Select) and is_ordered(query.body))

    assert table(found[1]) == table(wanted[1])


@pytest.mark.parametrize("entry", cases(*SUITES, kinds=["CSVResultFormatTest"]))
async def test_csv(store, entry):
    def table(text):
        names, *lines = csv.reader(io.StringIO(text, newline=""))
        rows = [{name: cell for name, cell in zip(names, line, strict=True) if cell} for line in lines]
        return names, canonical(rows, ordered=True)

    _, found, _ = await run_query(store, entry)
    assert table(b"".join(write(found, formats.CSV)).decode()) == table(entry.get("mf:result").text)


@pytest.mark.parametrize("entry", cases(*SUITES, kinds=["UpdateEvaluationTest"]))
async def test_update(store, entry):
    action = entry.get("mf:action")
    request = action.get("ut:request")
    await store.hold(update_data(action))
    await store.update(request.text, request.value)
    assert canonical(as_rows(await store.contents())) == canonical(
        as_rows(update_data(entry.get("mf:result")))
    )
