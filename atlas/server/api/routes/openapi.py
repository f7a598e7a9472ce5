"""/openapi.json, made from the same list as the router."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

from aiohttp import web

from atlas.server.api.call import HttpCall
from atlas.server.api.routing import Access, Parameter, Route

_API_VERSION = "1"
_PLACEHOLDER = re.compile(r"\{(\w+)(?::[^}]*)?\}")

_PROBLEM = {
    "type": "object",
    "required": ["type", "title", "status", "detail"],
    "properties": {
        **{name: {"type": "string"} for name in ("type", "title", "detail", "excerpt")},
        **{name: {"type": "integer"} for name in ("status", "line", "column")},
    },
}
_VERSION = {
    "description": "The version that was read or made. Absent where no data was involved",
    "schema": {"type": "integer"},
}
_COMPONENTS = {
    "headers": {"Version": _VERSION},
    "securitySchemes": {
        "bearer": {"type": "http", "scheme": "bearer", "description": "The secret as the token"},
        "basic": {"type": "http", "scheme": "basic", "description": "The secret as the password"},
    },
    "responses": {
        "Problem": {
            "description": "400 bad input, 401 no listed secret, 403 not yours, 404, 406, 409 conflict, "
            "410 version gone, 412 graph changed, 413 past a limit, "
            "415, 503 unavailable or in doubt (with Retry-After), 504 deadline",
            "content": {"application/problem+json": {"schema": _PROBLEM}},
        }
    },
}

ALL_ROUTES: web.AppKey[list[Route]] = web.AppKey("routes")


def describe(routes: Sequence[Route]) -> dict[str, Any]:
    paths: dict[str, dict[str, Any]] = {}
    for route in routes:
        paths.setdefault(_PLACEHOLDER.sub(r"{\1}", route.path), {})[route.method.lower()] = _operation(route)
    return {
        "openapi": "3.1.0",
        "info": {"title": "Atlas", "version": _API_VERSION, "summary": "An RDF database with no master"},
        "paths": paths,
        "components": _COMPONENTS,
    }


def _operation(route: Route) -> dict[str, Any]:
    in_path = _PLACEHOLDER.findall(route.path)
    parameters = {name: Parameter(name, "The rest of the path") for name in in_path}
    parameters |= {parameter.name: parameter for parameter in route.parameters}
    operation: dict[str, Any] = {
        "summary": route.summary,
        "tags": [f"For {route.access.value}"],
        "parameters": [_parameter(parameter, name in in_path) for name, parameter in parameters.items()],
        "responses": {
            "2XX": {
                "description": "Done",
                "headers": {"Atlas-Version": {"$ref": "#/components/headers/Version"}},
                "content": {media_type: {} for media_type in route.answers},
            },
            "default": {"$ref": "#/components/responses/Problem"},
        },
    }
    if route.body:
        operation["requestBody"] = {"content": {media_type: {} for media_type in route.body}}
    if route.access is not Access.PUBLIC:
        operation["security"] = [{}, {"bearer": []}, {"basic": []}]
    return operation


def _parameter(parameter: Parameter, in_path: bool) -> dict[str, Any]:
    schema: dict[str, Any] = {"type": parameter.type}
    if parameter.choices:
        schema["enum"] = list(parameter.choices)
    return {
        "name": parameter.name,
        "in": "path" if in_path else "header" if parameter.header else "query",
        "description": parameter.description,
        "required": parameter.required or in_path,
        "schema": {"type": "array", "items": schema} if parameter.repeatable else schema,
    }


async def _openapi(call: HttpCall) -> web.StreamResponse:
    return call.json(describe(call.request.app[ALL_ROUTES]))


ROUTES = [Route("GET", "/openapi.json", _openapi, Access.PUBLIC, "This description")]
