"""The requests of the SDK. Both stores make their methods from these functions."""

from __future__ import annotations

import inspect
import json
import os
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import IO, Any, TypeAlias, TypeVar
from urllib.parse import quote

from atlas.client.contexts import ContextFinder
from atlas.client.documents import Source, content_headers, document, with_contexts
from atlas.client.request import Count, HttpRequest, Items, Report, Versioned, encoded, new_key, read_json
from atlas.client.results import ACCEPT, Result, answering, read_result
from atlas.errors import BadInput
from atlas.rdf import formats
from atlas.rdf.terms import DEFAULT_BASE

Query: TypeAlias = str | dict[str, Any]  # MashQL is JSON, so it may be given as a dict
Iris: TypeAlias = str | Iterable[str] | None
At: TypeAlias = int | datetime | str | None  # a version, or a time
F = TypeVar("F", bound=Callable[..., object])


class Written(str):
    """A parameter's value that is N-Triples text already."""


@dataclass(frozen=True, slots=True)
class Published(Versioned):
    """What `Store.publish` reports about one document.

    Example:
        report = store.publish("books.ttl")
        print(report.statements, report.version)
    """

    statements: int
    skipped: list[dict[str, Any]]  # the `line` and `reason` of the first faults that were passed over
    skipped_count: int
    warnings: list[str] = field(default_factory=list)  # what else was left out, or read as another format
    version: int | None = field(default=None, compare=False, repr=False)


@dataclass(frozen=True, slots=True)
class Updated(Versioned):
    """What `Store.update` reports: how many statements it inserted and removed.

    Example:
        report = store.update("DELETE WHERE { ?book <urn:onLoanTo> ?reader }")
        print(report.removed, report.version)
    """

    inserted: int
    removed: int
    still_claimed: int  # removed for this caller, but still stated by others
    warnings: list[str] = field(default_factory=list)  # about the documents that LOAD read
    version: int | None = field(default=None, compare=False, repr=False)


def publish(
    source: Source,
    *,
    graph: str | None = None,
    format: str | None = None,
    base: str | None = None,
    encoding: str | None = None,
    lenient: bool = False,
    keep_labels: bool = False,
    group: str | None = None,
    contexts: Mapping[str, Source] | None = None,
) -> HttpRequest[Published]:
    """Store a document: a path, a URL, text, bytes, a stream or an rdflib Graph; or all those in a folder.

    A JSON-LD context that it names by URL comes from `contexts`, a file beside it, or the web.
    """
    chosen = formats.by_name(format, formats.DOCUMENT_FORMATS) if format else None
    if encoding and not re.fullmatch(r"[\w.:-]+", encoding, re.ASCII):
        raise BadInput(f"{encoding!r} is not the name of a character encoding")
    found = document(source)
    body, encoding = found.body, "utf-8" if found.decoded else encoding or found.encoding
    base = base or found.url
    headers = content_headers(chosen or found.format, encoding, guessed=found.guessed and not chosen)
    finder = contexts if isinstance(contexts, ContextFinder) else ContextFinder(contexts)
    if needed := finder.needed_by(body, chosen or found.format, base or DEFAULT_BASE, encoding):
        body, headers = with_contexts(body, headers, needed)
    options = {"graph": graph, "group": group, "base": base, "lenient": lenient, "keep-labels": keep_labels}
    return HttpRequest("POST", "/publish", _published, options, headers | new_key(), body)


def share_stored(upload: HttpRequest[Published]) -> HttpRequest[float]:
    """How far the node is with a `publish` that is under way."""
    headers = {"Idempotency-Key": upload.headers["Idempotency-Key"]}
    return HttpRequest(
        "GET", "/publish/progress", lambda *reply: float(read_json(*reply)["share"]), headers=headers
    )


def query(
    text: Query,
    *,
    parameters: Mapping[str, object] | None = None,
    lang: str | None = None,
    graph: Iris = None,
    union_default_graph: bool = False,
    inference: str | None = None,
    algorithm: str | None = None,
    timeout: float | None = None,
    base: str | None = None,
    at: At = None,
) -> HttpRequest[Result]:
    """Run a query in any of the languages. `parameters` gives values to its variables."""
    options = {"lang": lang, "graph": graph, "union-default-graph": union_default_graph, "base": base}
    how = {"inference": inference, "algorithm": algorithm, "timeout": timeout, "at": at}
    headers, body = _text_body("query", _as_text(text), parameters)
    read = partial(answering, _as_text(text))
    return HttpRequest("POST", "/query", read, {**options, **how}, headers | {"Accept": ACCEPT}, body)


def explain(text: Query, **options: Any) -> HttpRequest[Report]:
    """Run a query, and report which nodes did what. It takes the options of `query`."""
    asked = query(text, **options)
    headers = {**asked.headers, "Accept": "application/json"}
    return HttpRequest("POST", "/query", read_json, {**asked.options, "explain": True}, headers, asked.body)


def update(
    text: str,
    *,
    parameters: Mapping[str, object] | None = None,
    lang: str | None = None,
    graph: str | None = None,
    union_default_graph: bool = False,
    inference: str | None = None,
    algorithm: str | None = None,
    timeout: float | None = None,
    base: str | None = None,
    idempotent: bool = False,
    check_schema: bool = False,
) -> HttpRequest[Updated]:
    """Run a SPARQL or RUL update. It is applied once, so `idempotent` makes no difference."""
    options = {"lang": lang, "graph": graph, "union-default-graph": union_default_graph, "base": base}
    how = {"inference": inference, "algorithm": algorithm, "timeout": timeout, "check-schema": check_schema}
    headers, body = _text_body("update", text, parameters)
    return HttpRequest("POST", "/update", _updated, {**options, **how}, headers | new_key(), body)


def subscribe(text: Query, **options: Any) -> HttpRequest[Result]:
    parameters = _bound(options.pop("parameters", None))
    asked = query(text, **options)
    given = {"query": _as_text(text), **asked.options, **parameters}
    return HttpRequest("GET", "/subscribe", read_result, given, {"Accept": "text/event-stream"})


def queries() -> HttpRequest[list[dict[str, Any]]]:
    """The queries and updates running in the network, the oldest first. It needs the network key."""
    return HttpRequest("GET", "/queries", lambda *reply: read_json(*reply)["queries"])


def cancel(id: str) -> HttpRequest[None]:
    """Stop a query or an update, by the `id` that `queries` gives. It needs the network key."""
    return HttpRequest("DELETE", f"/queries/{quote(id, safe='')}", lambda *_: None)


def graphs(*, at: At = None) -> HttpRequest[Items]:
    """Each `graph` and its number of `statements`, the largest first. The default graph's name is None."""
    return HttpRequest("GET", "/graphs", lambda *reply: Items(read_json(*reply)["items"]), {"at": at})


def search(words: str, *, limit: int | None = None, graph: Iris = None, at: At = None) -> HttpRequest[Items]:
    """The resources that best match some words: each one's `term`, `label`, `score` and matching `text`."""
    options = {"q": words, "limit": limit, "graph": graph, "at": at}
    return HttpRequest("GET", "/search", lambda *reply: Items(read_json(*reply)["items"]), options)


def consistency(*, graph: Iris = None, limit: int | None = None, at: At = None) -> HttpRequest[Report]:
    """Whether the data is `consistent` under OWL 2 RL, and its first `contradictions`."""
    return HttpRequest("GET", "/consistency", read_json, {"graph": graph, "limit": limit, "at": at})


def why(
    subject: object, predicate: object, value: object, *, graph: Iris = None, at: At = None
) -> HttpRequest[Report]:
    """Whether a statement `follows` under OWL 2 RL, and the `steps` of a proof.

    A plain string is an IRI, or any term as the `steps` write it. Other values are as parameters are.
    """
    given = {"s": subject, "p": predicate, "o": value}
    terms = {name: each if type(each) is str else _written(each) for name, each in given.items()}
    return HttpRequest("GET", "/why", read_json, {**terms, "graph": graph, "at": at})


def status() -> HttpRequest[Report]:
    """The members and health of the network, as one node sees them."""
    return HttpRequest("GET", "/status", read_json)


def compact() -> HttpRequest[Report]:
    """Have every node merge its store, and take what is older than the history off its disk."""
    return HttpRequest("POST", "/compact", read_json)


def verify() -> HttpRequest[Report]:
    """Have every node check its checksums, and repair from others. `unrepaired` is what remains."""
    return HttpRequest("POST", "/verify", read_json)


def dump(file: str | os.PathLike[str] = "", at: At = None) -> HttpRequest[object]:
    if formats.is_document(name := Path(file).name):
        raise BadInput(
            f"a dump is Atlas's own backup and not RDF, so name it backup.atlas or the like, not {name}. "
            "For RDF, use `atlas export`"
        )
    return HttpRequest("GET", "/dump", read_json, {"at": at})


def restore(file: str | os.PathLike[str] | IO[bytes], *, skip_shapes: bool = False) -> HttpRequest[Count]:
    """Add the claims in a dump to the network, and count them.

    The dump's shapes are installed if the network has none, unless `skip_shapes` is set.
    """
    headers = {"Content-Type": "application/octet-stream", **new_key()}
    body = document(Path(file) if isinstance(file, str) else file).body
    return HttpRequest("POST", "/restore", _claims, {"skip_shapes": skip_shapes}, headers, body)


def _as_text(query: Query) -> str:
    return query if isinstance(query, str) else json.dumps(query)


def _text_body(name: str, text: str, parameters: Mapping[str, object] | None) -> tuple[dict[str, str], bytes]:
    if not parameters:
        return {"Content-Type": "text/plain; charset=utf-8"}, text.encode(errors="surrogateescape")
    form = encoded({name: text, **_bound(parameters)})
    return {"Content-Type": "application/x-www-form-urlencoded"}, form.encode()


def _bound(parameters: Mapping[str, object] | None) -> dict[str, str]:
    return {"$" + name.removeprefix("?"): _written(value) for name, value in (parameters or {}).items()}


def _written(value: object) -> str:
    if isinstance(value, Written):
        return value
    from atlas.client.terms import from_rdflib

    return from_rdflib(value)


def _published(content_type: str, body: bytes) -> Published:
    reply = read_json(content_type, body)
    skipped = reply["skipped"]
    faults = len(skipped) + reply.get("skipped_unlisted", 0)
    return Published(reply["statements"], skipped, faults, reply.get("warnings", []))


def _updated(content_type: str, body: bytes) -> Updated:
    reply = read_json(content_type, body)
    return Updated(reply["inserted"], reply["removed"], reply["still_claimed"], reply.get("warnings", []))


def _claims(content_type: str, body: bytes) -> Count:
    return Count(read_json(content_type, body)["claims"])


def named_after(build: Callable[..., object], method: F) -> F:
    """Give a store's method the name, help and signature of the function that builds its request."""
    signature = inspect.signature(build)
    own = inspect.Parameter("self", inspect.Parameter.POSITIONAL_ONLY)
    method.__name__ = method.__qualname__ = build.__name__
    method.__doc__ = build.__doc__
    method.__signature__ = signature.replace(  # type: ignore[attr-defined]
        parameters=[own, *signature.parameters.values()],
        return_annotation=signature.return_annotation.removeprefix("HttpRequest[").removesuffix("]"),
    )
    return method
