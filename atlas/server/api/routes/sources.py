"""/sources, the documents on the web that MashQL queries read; and loading those that a query names."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from aiohttp import web

from atlas.engine.source import Sink
from atlas.errors import BadInput, Forbidden, Unauthorized
from atlas.explore.sources import WebSources
from atlas.languages import mashql
from atlas.languages.detection import is_mashql
from atlas.rdf.terms import Term
from atlas.server.api.call import HttpCall
from atlas.server.api.options import as_iri
from atlas.server.api.routing import AT, IDEMPOTENCY_KEY, Access, Parameter, Route
from atlas.server.requests.database import QueryOptions


def _sources(call: HttpCall) -> WebSources:
    return WebSources(call.node.engine.source(call.budget), call.database.fetcher)


async def callers_sink(call: HttpCall) -> Sink:
    return call.node.engine.sink(await call.caller(), call.budget)


async def load_named_sources(call: HttpCall, text: str, options: QueryOptions) -> None:
    """If the text is MashQL, load each URL in its `from` that is not yet a graph, or else say why not."""
    graphs = options.graphs
    if not is_mashql(text, options.lang) or graphs.only or graphs.default or graphs.named:
        return
    query = await call.budget.run(lambda: mashql.read(text, call.database.limits.max_nesting), len(text))

    async def load() -> bytes:
        sources = _sources(call)
        for url in await sources.missing(query.sources):
            try:
                _require_writing(call)
                if "at" in call.options:
                    raise BadInput("the query reads an earlier version")
                await sources.load(url, await callers_sink(call))
            except (BadInput, Forbidden, Unauthorized) as error:
                raise type(error)(
                    f"no graph is named {url}, and it cannot be loaded: {error.detail}"
                ) from None
        return b""

    if await _sources(call).missing(query.sources):
        engine = call.node.engine
        as_it_is = "at" in call.options or engine.client(call.budget).point.transaction
        budget = call.budget
        await (load() if as_it_is else budget.patiently(lambda: engine.transact(budget, load)))


async def refresh_sources(call: HttpCall, names: Sequence[Term]) -> None:
    """Fetch again those of these graphs that are sources. One that another secret loaded stays as it is."""
    sources = _sources(call)
    for url in filter((await sources.all()).__contains__, names):
        await sources.load_unless_anothers(url, await callers_sink(call))


def _require_writing(call: HttpCall) -> None:
    call.require(Access.WRITE)
    # Another site may link to a query, which is no consent to a write.
    headers = call.request.headers
    if "Origin" not in headers and headers.get("Sec-Fetch-Site") in ("cross-site", "same-site"):
        raise Forbidden("a link on another site may not make this node store anything")


def _url(call: HttpCall) -> Term:
    return as_iri("url", call.options.required("url"))


async def _list(call: HttpCall) -> web.StreamResponse:
    async with call.working():
        return call.json({"items": list(map(asdict, (await _sources(call).all()).values()))})


async def _load(call: HttpCall) -> web.StreamResponse:
    async def work() -> dict[str, Any]:
        return asdict(await _sources(call).load(_url(call), await callers_sink(call)))

    async with call.working():
        return call.json(await call.write(work))


async def _remove(call: HttpCall) -> web.StreamResponse:
    async def work() -> None:
        await _sources(call).remove(_url(call), await callers_sink(call))

    async with call.working():
        await call.write(work)
    return web.Response(status=204)


_URL = (Parameter("url", "The document's address, which names its graph", required=True), IDEMPOTENCY_KEY)

ROUTES = [
    Route("GET", "/sources", _list, Access.READ, "List the sources that were loaded from the web", (AT,)),
    Route("POST", "/sources", _load, Access.WRITE, "Load a source, or fetch it again", _URL),
    Route("DELETE", "/sources", _remove, Access.WRITE, "Remove a source and its graph", _URL, answers=()),
]
