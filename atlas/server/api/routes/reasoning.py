"""/consistency and /why: whether the data contradicts itself under OWL 2 RL, and how a statement follows."""

from __future__ import annotations

from contextlib import aclosing
from dataclasses import asdict
from typing import Any

from aiohttp import web

from atlas.engine.owl.closure import Closure
from atlas.engine.owl.consistency import contradictions
from atlas.engine.owl.model import Model
from atlas.engine.owl.proofs import Prover
from atlas.engine.owl.source import OwlSource
from atlas.engine.rows import UNIT
from atlas.engine.source import Scope
from atlas.limits import Budget
from atlas.rdf.terms import Term
from atlas.server.api.call import HttpCall
from atlas.server.api.options import as_iri
from atlas.server.api.routes.suggest import chosen_graphs
from atlas.server.api.routing import AT, Access, Parameter, Route
from atlas.server.requests.parameters import read_term

_USUAL_LIMIT, _MAX_LIMIT = 100, 10_000
_GRAPH = Parameter("graph", "Read only these graphs, merged", repeatable=True)


async def _reasoned(call: HttpCall, budget: Budget) -> tuple[Model, Closure]:
    source = OwlSource(call.node.engine.source(budget), call.database.owl)
    return await source.model(Scope(chosen_graphs(call)))


async def _consistency(call: HttpCall) -> web.StreamResponse:
    limit = call.options.integer("limit", _USUAL_LIMIT, low=1, high=_MAX_LIMIT)
    found: list[dict[str, Any]] = []
    async with call.working() as budget, aclosing(contradictions((await _reasoned(call, budget))[0])) as each:
        async for contradiction in each:
            found.append(asdict(contradiction))
            if len(found) > limit:
                break
    return call.json(
        {"consistent": not found, "contradictions": found[:limit], "complete": len(found) <= limit}
    )


def _term(call: HttpCall, name: str) -> Term:
    text = call.options.required(name)
    return read_term(text, turtle=not text.startswith("_:")) or as_iri(name, text)


async def _why(call: HttpCall) -> web.StreamResponse:
    statement = _term(call, "s"), _term(call, "p"), _term(call, "o")
    async with call.working() as budget:
        model, closure = await _reasoned(call, budget)
        follows = bool(len(await model.extend(UNIT, statement)))
        proof = await Prover(model, closure).prove(statement) if follows else []
    places = {each.statement: at for at, each in enumerate(proof)}
    steps = [each._asdict() | {"premises": [places[premise] for premise in each.premises]} for each in proof]
    return call.json({"follows": follows, "steps": steps})


ROUTES = [
    Route(
        "GET",
        "/consistency",
        _consistency,
        Access.READ,
        "Whether the data is consistent under OWL 2 RL, and its contradictions",
        (Parameter("limit", f"List so many at most; {_USUAL_LIMIT} if absent", "integer"), _GRAPH, AT),
    ),
    Route(
        "GET",
        "/why",
        _why,
        Access.READ,
        "How a statement follows under OWL 2 RL",
        (*(Parameter(name, "An IRI, or a term in N-Triples", required=True) for name in "spo"), _GRAPH, AT),
    ),
]
