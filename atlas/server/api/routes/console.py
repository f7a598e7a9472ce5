"""The web console's files. They hold no data, so anyone may have them."""

from __future__ import annotations

from functools import cache
from pathlib import Path

from aiohttp import web

from atlas.errors import NotFound
from atlas.server.api.call import HttpCall
from atlas.server.api.routing import Access, Route

_FOLDER = Path(__file__).parents[2] / "console"

# Named here because the system's table may be wrong, and a browser refuses a mistyped module.
_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}

_HEADERS = {
    # With trusted types required and no policy allowed, no string can ever be parsed as markup.
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'; trusted-types 'none'"
    ),
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",
}


@cache
def _files() -> dict[str, Path]:
    return {
        path.relative_to(_FOLDER).as_posix(): path for path in _FOLDER.rglob("*") if path.suffix in _TYPES
    }


async def _file(call: HttpCall) -> web.StreamResponse:
    name = call.request.match_info.get("file", "index.html")
    if (path := _files().get(name)) is None:
        raise NotFound(f"the console has no file {name[:200]!r}")
    return web.FileResponse(
        path, headers={"Content-Type": f"{_TYPES[path.suffix]}; charset=utf-8", **_HEADERS}
    )


ROUTES = [
    Route("GET", "/", _file, Access.PUBLIC, "The web console", answers=("text/html",)),
    Route("GET", "/console/{file:.+}", _file, Access.PUBLIC, "Its files", answers=tuple(_TYPES.values())),
]
