"""Prefixes that clients keep in the repository. They are records in the system graph; no query uses them."""

from __future__ import annotations

import re

from aiohttp import web

from atlas.engine.updates.records import as_records, read_records
from atlas.errors import BadInput, Forbidden, NotFound
from atlas.rdf.answers import Solutions
from atlas.rdf.terms import Term, iri, literal, split_literal
from atlas.server.api.bodies import TextLimit, decode, read_body
from atlas.server.api.call import HttpCall
from atlas.server.api.options import as_iri
from atlas.server.api.routes.rdf4j.parameters import REPOSITORY, TEXT, plain_text
from atlas.server.api.routes.rdf4j.repository import TABLE_TYPES
from atlas.server.api.routes.sources import callers_sink
from atlas.server.api.routing import AT, IDEMPOTENCY_KEY, Access, Parameter, Route

_NAMESPACE: Term = "<urn:atlas:namespace>"
_SUBJECTS = "urn:atlas:prefix:"
_PREFIX = re.compile(r"(?:[^\W\d_](?:[\w.-]*[\w-])?)?")


async def _namespaces(call: HttpCall) -> dict[str, str]:
    records = await read_records(call.node.engine.source(call.budget), _NAMESPACE)
    return dict(
        sorted(
            (subject[1:-1].removeprefix(_SUBJECTS), split_literal(name).lexical) for subject, name in records
        )
    )


async def _change(call: HttpCall, prefix: str | None, namespace: str | None) -> web.StreamResponse:
    """Set or remove one prefix's namespace, or with no prefix remove them all."""

    def record(prefix: str, namespace: str) -> tuple[Term, Term]:
        return iri(_SUBJECTS + prefix), literal(namespace)

    async def work() -> None:
        old = [record(*item) for item in (await _namespaces(call)).items() if prefix in (None, item[0])]
        new = [] if prefix is None or namespace is None else [record(prefix, namespace)]
        if old != new:
            sink = await callers_sink(call)
            report = await sink.change(as_records(_NAMESPACE, old), as_records(_NAMESPACE, new))
            # Two publishers can claim one record only after a restore.
            if new and report.still_claimed:
                raise Forbidden(f"nothing was changed: another secret has also set the prefix {prefix}")

    async with call.working():
        await call.write(work, namespace or "")
    return web.Response(status=204)


async def _list(call: HttpCall) -> web.StreamResponse:
    async with call.working():
        found = await _namespaces(call)
    columns = {"prefix": list(found), "namespace": list(found.values())}
    return await call.answer(
        Solutions({name: [*map(literal, texts)] for name, texts in columns.items()}, len(found))
    )


async def _get(call: HttpCall) -> web.StreamResponse:
    prefix = call.request.match_info["prefix"]
    async with call.working():
        if (namespace := (await _namespaces(call)).get(prefix)) is None:
            raise NotFound(f"the prefix {prefix[:200]!r} has no namespace")
    return plain_text(call, namespace)


async def _put(call: HttpCall) -> web.StreamResponse:
    prefix = call.request.match_info["prefix"]
    if not _PREFIX.fullmatch(prefix):
        raise BadInput(f"{prefix[:200]!r} is not a prefix: begin with a letter, and leave out the colon")
    text = decode(await read_body(call, TextLimit.of(call, "query")), call.request.charset)
    return await _change(call, prefix, as_iri("namespace", text.strip())[1:-1])


async def _delete(call: HttpCall) -> web.StreamResponse:
    return await _change(call, call.request.match_info.get("prefix"), None)


_ALL, _ONE = f"{REPOSITORY}/namespaces", f"{REPOSITORY}/namespaces/{{prefix:[^/]*}}"
_NAMING = Parameter("prefix", "Without its colon")

ROUTES = [
    Route("GET", _ALL, _list, Access.READ, "The prefixes and their namespaces", (AT,), (), TABLE_TYPES),
    Route("DELETE", _ALL, _delete, Access.WRITE, "Remove every prefix", (IDEMPOTENCY_KEY,), (), ()),
    Route("GET", _ONE, _get, Access.READ, "A prefix's namespace", (_NAMING, AT), (), (TEXT,)),
    Route(
        "PUT", _ONE, _put, Access.WRITE, "Set a prefix's namespace", (_NAMING, IDEMPOTENCY_KEY), (TEXT,), ()
    ),
    Route("DELETE", _ONE, _delete, Access.WRITE, "Remove a prefix", (_NAMING, IDEMPOTENCY_KEY), (), ()),
]
