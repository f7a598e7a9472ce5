"""/query and /update, which take any of the languages."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import asdict
from functools import partial

from aiohttp import web

from atlas.algebra.update import Update
from atlas.engine.engine import ALGORITHMS
from atlas.engine.fetch import collecting_warnings
from atlas.engine.trace import Trace
from atlas.languages.rul import with_schema_check
from atlas.limits import INLINE_ROWS
from atlas.rdf.answers import Answer
from atlas.rdf.terms import DEFAULT_BASE
from atlas.server.api import answers
from atlas.server.api.bodies import TextLimit, decode, read_body, read_form
from atlas.server.api.call import HttpCall
from atlas.server.api.routes.sources import load_named_sources
from atlas.server.api.routing import AT, FORM, IDEMPOTENCY_KEY, Access, Parameter, Route
from atlas.server.requests.database import INFERENCE, QueryOptions, moves_whole_graphs
from atlas.server.requests.datasets import GraphChoice

_QUERY_LANGUAGES = ("", "sparql", "rql", "tpql", "mashql")
_UPDATE_LANGUAGES = ("", "sparql", "rul")

_USUAL = {lang: QueryOptions(lang or None) for lang in _QUERY_LANGUAGES}

_FIELD = re.compile(rb"[\w$%.-]+=")

_COMMON = (
    Parameter("base", "The IRI that relative IRIs resolve against"),
    Parameter("algorithm", "How graph patterns run in the network", choices=ALGORITHMS),
    Parameter("inference", "Also see what RDFS or OWL 2 RL entails", choices=INFERENCE),
    Parameter("union-default-graph", "Make SPARQL's default graph the union of all graphs", "boolean"),
    Parameter("timeout", "Seconds, at most the node's --max-query-seconds", "number"),
    Parameter("$name", "Binds the variable `name` to a term, written in N-Triples. Any number of them"),
)
QUERY_PARAMETERS = (
    *_COMMON,
    AT,
    Parameter("graph", "Read only these graphs", repeatable=True),
    Parameter("default-graph-uri", "Graphs that make up the default graph", repeatable=True),
    Parameter("named-graph-uri", "The named graphs", repeatable=True),
    Parameter("spreadsheet", "Answer in CSV whose cells a spreadsheet cannot take for formulas", "boolean"),
    Parameter("explain", "Run the query, and report how it ran in place of its answer", "boolean"),
)
USING_PARAMETERS = (
    Parameter("using-graph-uri", "As an update's USING", repeatable=True),
    Parameter("using-named-graph-uri", "As an update's USING NAMED", repeatable=True),
)


def query_options(call: HttpCall, lang: str | None = None) -> QueryOptions:
    lang = lang or call.options.choice("lang", _QUERY_LANGUAGES)
    if call.options.are_among(("query", "lang")):
        return _USUAL[lang]
    return _options(call, lang, "default-graph-uri", "named-graph-uri")


def _options(call: HttpCall, lang: str, default_graphs: str, named_graphs: str) -> QueryOptions:
    given = call.options
    base = given.iri("base")
    return QueryOptions(
        lang=lang or None,
        base=base[1:-1] if base else DEFAULT_BASE,
        algorithm=given.choice("algorithm", ALGORITHMS),
        inference=given.choice("inference", INFERENCE),
        graphs=GraphChoice(
            given.iris("graph"),
            given.iris(default_graphs),
            given.iris(named_graphs),
            given.flag("union-default-graph"),
        ),
        parameters=given.bound(),
    )


async def run_query(
    call: HttpCall, text: str, lang: str | None = None, adjust: Callable[[Answer], Answer] | None = None
) -> web.StreamResponse:
    TextLimit.of(call, "query").check_text(text)
    options = query_options(call, lang)
    explains = call.options.flag("explain")

    async def work() -> Answer | Trace:
        trace = Trace() if explains else None
        answer = await call.database.query(text, options, call.budget, trace)
        if adjust:
            answer = await call.budget.run(partial(adjust, answer), INLINE_ROWS)
        answers.check_memory(answer, call.budget)
        return trace or answer

    async with call.working() as budget:
        call.announce("query", text)
        await load_named_sources(call, text, options)
        result = await budget.patiently(work)
    return call.json(result.report()) if isinstance(result, Trace) else await call.answer(result, text)


async def run_update(call: HttpCall, text: str, lang: str | None = None) -> web.StreamResponse:
    return call.json(await apply_update(call, text, lang))


async def apply_update(
    call: HttpCall, text: str, lang: str | None = None, adjust: Callable[[Update], Update] | None = None
) -> dict[str, object]:
    TextLimit.of(call, "update").check_text(text)
    lang = lang or call.options.choice("lang", _UPDATE_LANGUAGES)
    options = _options(call, lang, "using-graph-uri", "using-named-graph-uri")
    async with call.working() as budget:
        call.announce("update", text)
        update = await budget.patiently(lambda: call.database.prepare_update(text, options, budget))
        if call.options.flag("check-schema"):
            update = with_schema_check(update)
        if adjust:
            update = await budget.run(partial(adjust, update), len(text))
        caller = await call.caller()
    if moves_whole_graphs(update) and "timeout" not in call.options:
        call.take_time()

    async def work() -> dict[str, object]:
        with collecting_warnings() as warnings:
            report = await call.database.update(update, options, caller, call.budget)
        return asdict(report) | ({"warnings": warnings} if warnings else {})

    async with call.working():
        return await call.write(work, text)


async def read_text(call: HttpCall, field: str) -> str:
    """The body, or its field if it really is a form: curl calls every body a form unless told."""
    limit = TextLimit.of(call, field)
    may_be_form = call.request.content_type == FORM
    body = await read_body(call, limit, escaped=may_be_form)
    named = field.encode() + b"="
    if may_be_form and _FIELD.match(body) and (body.startswith(named) or b"&" + named in body):
        await read_form(call, body)
    elif body or field not in call.options:
        return decode(body, call.request.charset)
    return call.options.required(field)


async def _get_query(call: HttpCall) -> web.StreamResponse:
    return await run_query(call, call.options.required("query"))


async def _post_query(call: HttpCall) -> web.StreamResponse:
    return await run_query(call, await read_text(call, "query"))


async def _post_update(call: HttpCall) -> web.StreamResponse:
    return await run_update(call, await read_text(call, "update"))


_LANG = Parameter("lang", "Detected when absent", choices=_QUERY_LANGUAGES[1:])

ROUTES = [
    Route(
        "GET",
        "/query",
        _get_query,
        Access.READ,
        "Run a query",
        parameters=(Parameter("query", "The text", required=True), _LANG, *QUERY_PARAMETERS),
        answers=answers.MEDIA_TYPES,
    ),
    Route(
        "POST",
        "/query",
        _post_query,
        Access.READ,
        "Run the query in the body, or in a form's `query` field",
        parameters=(_LANG, *QUERY_PARAMETERS),
        body=("text/plain", FORM),
        answers=answers.MEDIA_TYPES,
    ),
    Route(
        "POST",
        "/update",
        _post_update,
        Access.WRITE,
        "Run the update in the body, or in a form's `update` field",
        parameters=(
            Parameter("lang", "Detected when absent", choices=_UPDATE_LANGUAGES[1:]),
            Parameter("graph", "The graph of statements that name none"),
            Parameter("check-schema", "Refuse a RUL update that does not fit the schema", "boolean"),
            *_COMMON,
            *USING_PARAMETERS,
            IDEMPOTENCY_KEY,
        ),
        body=("text/plain", FORM),
    ),
]
