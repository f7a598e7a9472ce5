"""The JSON-LD contexts that a document names by URL, put in place because the parser fetches nothing."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from typing import Any

from atlas.errors import BadDocument, Forbidden, LimitExceeded
from atlas.rdf.reading import schema_org
from atlas.rdf.reading.checking import resolved
from atlas.rdf.reading.json_text import check_nesting
from atlas.rdf.reading.options import ReadOptions
from atlas.rdf.terms import DEFAULT_BASE

MAX_REMOTE_CONTEXTS = 64
MEMORY_PER_BYTE = 8  # what the parser takes for a text

_MAY_BE_REMOTE = re.compile(rb'"@context"\s*:\s*["[]|"@import"')
_CONTEXT_OR_JSON_LITERAL = re.compile(r'"@(context"\s*:\s*|value"\s*:\s*(?=[{\[]))')
_WORD = re.compile(r'"([\w-]+)[":]')
_DECODER = json.JSONDecoder()


class Contexts:
    """Loads each context once for a document, and writes it into the JSON in place of its URL."""

    def __init__(self, options: ReadOptions) -> None:
        self._options = options
        self._max_growth = options.limits.max_query_memory // MEMORY_PER_BYTE
        self._loaded: dict[str, tuple[Any, str]] = {}
        self._words_of_loaded: set[str] = set()
        self._schema_org: dict[str, Any] = {}

    def inlined(self, written: bytes, base: str) -> bytes:
        """The JSON with no URL in place of a context. All else, and each line's number, stays as it is.

        A context that every object of a list names is put once, around the list.
        """
        if not _MAY_BE_REMOTE.search(written):
            return written
        text = written.decode()
        found = list(_contexts_in(text))
        distinct = {text[start:end]: context for start, end, context in found}
        for context in distinct.values():
            self._whole(context, base, ())  # for the words that the remote ones use
        self._schema_org = schema_org.context_for(self._words_of_loaded.union(_WORD.findall(text)))
        whole = {key: json.dumps(self._whole(context, base, ())) for key, context in distinct.items()}
        shared = next(iter(whole.values()), "")
        hoisted = (
            len(whole) == 1 < len(found) and "@propagate" not in shared and _all_have_one(text, len(found))
        )
        if hoisted:
            whole = dict.fromkeys(whole, "{}")
        elif sum(len(whole[text[start:end]]) - (end - start) for start, end, _ in found) > self._max_growth:
            raise LimitExceeded(
                "the JSON-LD names its contexts so often that they are past --max-query-memory once they are "
                "put in place; name them once, around a @graph"
            )
        parts, copied = list[str](), 0
        for start, end, _ in found:
            parts += text[copied:start], whole[text[start:end]], "\n" * text.count("\n", start, end)
            copied = end
        text = "".join([*parts, text[copied:]])
        if hoisted and text.lstrip().startswith("["):
            text = f'{{"@graph":{text}}}'
        return (text.replace("{", f'{{"@context":{shared},', 1) if hoisted else text).encode()

    def graph_keys(self, context: Any, base: str) -> set[str]:
        """`@graph` and its aliases."""
        whole = self._whole(context, base, ())
        parts = [part for part in (whole if isinstance(whole, list) else [whole]) if isinstance(part, dict)]
        terms = {key: value for part in parts for key, value in part.items()}
        return {"@graph", *(key for key, value in terms.items() if value in ("@graph", {"@id": "@graph"}))}

    def _whole(self, context: Any, base: str, within: tuple[str, ...]) -> Any:
        if isinstance(context, str):
            return self._remote(context, base, within)
        if isinstance(context, list):
            parts = [self._whole(part, base, within) for part in context]
            return [each for part in parts for each in (part if isinstance(part, list) else [part])]
        if not isinstance(context, dict):
            return context
        whole: dict[str, Any] = {
            key: term | {"@context": self._whole(term["@context"], base, within)}
            if isinstance(term, dict) and "@context" in term
            else term
            for key, term in context.items()
        }
        if not isinstance(whole.get("@import"), str):
            return whole
        imported = self._remote(whole.pop("@import"), base, within)
        if not isinstance(imported, dict):
            raise BadDocument("@import must name a context that is one JSON object")
        return imported | whole

    def _remote(self, reference: str, base: str, within: tuple[str, ...]) -> Any:
        url = context_url(reference, base)
        if url not in self._options.contexts and schema_org.is_schema_org(reference):
            return self._schema_org
        if url in within or (url not in self._loaded and len(self._loaded) >= MAX_REMOTE_CONTEXTS):
            raise BadDocument(f"the JSON-LD contexts form a cycle, or are more than {MAX_REMOTE_CONTEXTS}")
        if url not in self._loaded:
            self._loaded[url] = self._load(url)
        self._options.check()
        context = self._whole(*self._loaded[url], (*within, url))
        if isinstance(context, list) and len(context) > MAX_REMOTE_CONTEXTS**2:
            raise BadDocument(f"the JSON-LD context <{url}> names other contexts too many times over")
        return context

    def _load(self, url: str) -> tuple[Any, str]:
        """The context, and the base of the URLs in it."""
        options = self._options
        try:
            text, found_at = (options.contexts[url], url) if url in options.contexts else options.fetch(url)
        except Forbidden:
            name = url.removeprefix(DEFAULT_BASE)
            remedy = "" if name != url else ", or start the node with --allow-fetch for it"
            raise Forbidden(
                f"the JSON-LD context <{name[:200]}> did not come with the document, and the node may not "
                f"fetch it: give it with --context URL=FILE, or as a part named `context`{remedy}"
            ) from None
        try:
            decoded = text.decode(json.detect_encoding(text))
            check_nesting(decoded.encode(), options)
            context = json.loads(decoded)["@context"]
        except (ValueError, RecursionError, KeyError, TypeError):
            raise BadDocument(f"<{url}> is not a JSON-LD context") from None
        self._words_of_loaded.update(_WORD.findall(decoded))
        return context, found_at


def context_url(reference: str, base: str) -> str:
    try:
        return resolved(reference.strip(), base).partition("#")[0]
    except (SyntaxError, UnicodeError):
        raise BadDocument(f"{reference[:200]!r} is not the URL of a JSON-LD context") from None


def references_in(text: str) -> Iterator[str]:
    """The contexts that some JSON names by URL, as it spells them. The text may be any part of a document."""

    def references(context: Any) -> Iterator[str]:
        if isinstance(context, str):
            yield context
        elif isinstance(context, list):
            for part in context:
                yield from references(part)
        elif isinstance(context, dict):
            scoped = [term.get("@context") for term in context.values() if isinstance(term, dict)]
            yield from references([context.get("@import"), *scoped])

    for _, _, context in _contexts_in(text):
        yield from references(context)


def _all_have_one(text: str, contexts: int) -> bool:
    """Whether the text is a list, or a bare `@graph`, of that many objects with a context each."""
    try:
        value = json.loads(text)
    except (ValueError, RecursionError):
        return False
    items = value["@graph"] if isinstance(value, dict) and list(value) == ["@graph"] else value
    if not isinstance(items, list) or len(items) != contexts:
        return False
    return all(isinstance(item, dict) and "@context" in item for item in items)


def _contexts_in(text: str) -> Iterator[tuple[int, int, Any]]:
    """Where each outermost context begins and ends, and its value. Those that are bad JSON are left out."""
    end = 0
    while key := _CONTEXT_OR_JSON_LITERAL.search(text, end):
        try:
            value, end = _DECODER.raw_decode(text, key.end())
        except (ValueError, RecursionError):
            return
        if key[1].startswith("context"):
            yield key.end(), end, value
