"""/dump and /restore, which stream a backup of the whole network out and in."""

from __future__ import annotations

import asyncio
from contextlib import aclosing

from aiohttp import web

from atlas.server.api.bodies import spooled
from atlas.server.api.call import HttpCall
from atlas.server.api.routing import AT, IDEMPOTENCY_KEY, Access, Parameter, Route
from atlas.server.backup.archive import Archive
from atlas.server.backup.transfer import Backups
from atlas.server.parts import NodeParts

_BACKUPS = web.AppKey("backups", Backups)
_DUMP = "application/octet-stream"


def install(app: web.Application, node: NodeParts) -> None:
    app[_BACKUPS] = Backups(node.engine)


async def _dump(call: HttpCall) -> web.StreamResponse:
    async with aclosing(call.request.app[_BACKUPS].dump(call.take_time())) as pieces:
        first = await anext(pieces)
        response = await call.stream(_DUMP, {"Content-Disposition": 'attachment; filename="atlas.dump"'})
        await response.write(first)
        async for piece in pieces:
            await response.write(piece)
    return response


async def _restore(call: HttpCall) -> web.StreamResponse:
    lanes, skips_shapes = call.database.lanes, call.options.flag("skip_shapes")
    async with lanes.uploads, spooled(call, call.request.content.readany) as path, lanes.bulk:
        archive, budget = await asyncio.to_thread(Archive, path), call.take_time()

        async def work() -> int:
            # Two sets of shapes, merged, could be weaker than either.
            source = call.node.engine.source(budget)
            with_shapes = not skips_shapes and not await call.database.shapes.statements(source)
            return await call.request.app[_BACKUPS].restore(archive, budget, with_shapes=with_shapes)

        return call.json({"claims": await call.write(work, archive.checksum)})


ROUTES = [
    Route(
        "GET",
        "/dump",
        _dump,
        Access.OPERATE,
        "Every claim, with its graph and owner",
        (AT,),
        answers=(_DUMP,),
    ),
    Route(
        "POST",
        "/restore",
        _restore,
        Access.OPERATE,
        "Add a dump's claims to the network",
        (Parameter("skip_shapes", "Do not install the dump's shapes", "boolean"), IDEMPOTENCY_KEY),
        body=(_DUMP,),
    ),
]
