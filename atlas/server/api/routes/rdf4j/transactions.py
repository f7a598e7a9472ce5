"""Beginning a transaction, the actions inside it, and its end."""

from __future__ import annotations

from functools import partial

from aiohttp import web

from atlas.errors import BadInput
from atlas.server.api import answers
from atlas.server.api.call import HttpCall
from atlas.server.api.routes.publish import DOCUMENT_PARAMETERS, DOCUMENT_TYPES, store_documents
from atlas.server.api.routes.rdf4j import sparql, statements
from atlas.server.api.routes.rdf4j.parameters import (
    MATCHING,
    REPOSITORY,
    TEXT,
    contexts,
    match,
    only_contexts,
    plain_text,
    translate,
)
from atlas.server.api.routing import AT, FORM, JSON, Access, Parameter, Route
from atlas.server.parts import NodeParts
from atlas.server.requests import held_transactions
from atlas.server.requests.held_transactions import HeldTransactions
from atlas.shards.transactions import Transaction

HELD = web.AppKey("held transactions", HeldTransactions)

_WRITING = ("ADD", "DELETE", "UPDATE")
_ACTIONS = ("QUERY", "GET", "SIZE", *_WRITING, "PING", "PREPARE", "COMMIT", "ROLLBACK")


def install(app: web.Application, node: NodeParts) -> None:
    held = app[HELD] = HeldTransactions(node.engine.shards.transactions, node.settings.limits)

    async def close(_: web.Application) -> None:
        held.close()

    app.on_shutdown.append(close)


async def _check(call: HttpCall, transaction: Transaction) -> None:
    budget = call.take_time()
    call.node.engine.enter(budget, transaction)
    await budget.patiently(lambda: call.node.engine.before_commit(budget, transaction))


async def _begin(call: HttpCall) -> web.StreamResponse:
    """Begin a transaction.

    It is serializable, which meets every isolation level that a client can ask for.
    """
    if "at" in call.options:
        raise BadInput("a transaction begins at the latest version: leave out the parameter at")
    url, owner = call.own_iri()[1:-1], (await call.caller()).owner
    held = await call.request.app[HELD].begin(owner, may_write=call.may(Access.WRITE))
    call.version = held.transaction.version
    call.reply_headers["Location"] = f"{url}/{held.name}"
    return call.json({"id": held.name}, 201)


async def _act(call: HttpCall) -> web.StreamResponse:
    action = call.options.required("action").upper()
    if action not in _ACTIONS:
        raise BadInput(f"the parameter action is {action[:40]!r}, but must be one of {', '.join(_ACTIONS)}")
    if action == "ROLLBACK":
        return await _roll_back(call)
    if action in _WRITING:
        call.require(Access.WRITE)
    held, name, owner = call.request.app[HELD], call.request.match_info["id"], (await call.caller()).owner
    if action == "COMMIT":
        call.version = await held.commit(name, owner, partial(_check, call), may_write=call.may(Access.WRITE))
        return call.json({"version": call.version})
    if action in ("PING", "PREPARE"):
        call.version = held.keep_alive(name, owner).transaction.version
        return plain_text(call, round(held_transactions.IDLE_SECONDS * 1000))
    async with held.using(name, owner) as call.held:
        call.version = call.held.transaction.version
        try:
            return await _inside(call, action)
        finally:
            call.finish()


async def _inside(call: HttpCall, action: str) -> web.StreamResponse:
    if action == "QUERY":
        return await sparql.query(call)
    if action == "UPDATE":
        return call.json(await sparql.update(call))
    options = call.options
    translate(options)
    graphs = contexts(options) if action == "ADD" else only_contexts(options)
    if action == "GET":
        return await statements.send(call, match(options), graphs)
    if action == "SIZE":
        return plain_text(call, await statements.size(call, graphs))
    if action == "DELETE":
        return call.json(await statements.remove_listed(call, graphs))
    if graphs or ("graph" not in options and "group" not in options):
        return call.json(await statements.add(call, graphs))
    return call.json(await store_documents(call))


async def _roll_back(call: HttpCall) -> web.StreamResponse:
    await call.request.app[HELD].roll_back(call.request.match_info["id"], (await call.caller()).owner)
    return web.Response(status=204)


_ALL, _ONE = f"{REPOSITORY}/transactions", f"{REPOSITORY}/transactions/{{id}}"
_ID = Parameter("id", "From the reply that began the transaction")
_ACTING = (
    _ID,
    Parameter("action", "What to do. The writes need a publisher", choices=_ACTIONS, required=True),
    *(each for each in sparql.QUERY_PARAMETERS if each is not AT),
    *sparql.UPDATE_PARAMETERS,
    *MATCHING,
    *DOCUMENT_PARAMETERS,
)

ROUTES = [
    Route("POST", _ALL, _begin, Access.READ, "Begin a transaction, whose URL is in `Location`"),
    *(
        Route(
            method,
            _ONE,
            _act,
            Access.READ,
            "Read, write or commit in a transaction",
            _ACTING,
            ("application/sparql-query", "application/sparql-update", FORM, *DOCUMENT_TYPES),
            (JSON, TEXT, *answers.MEDIA_TYPES),
        )
        for method in ("PUT", "POST")
    ),
    Route("DELETE", _ONE, _roll_back, Access.READ, "Roll a transaction back", (_ID,), answers=()),
]
