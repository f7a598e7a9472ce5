"""JSON-LD. Remote contexts are put in place beforehand, since the parser fetches nothing."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from typing import Any
from urllib.parse import urljoin

import numpy as np
import pyoxigraph as ox

from atlas.errors import BadDocument, Forbidden, LimitExceeded
from atlas.limits import format_size
from atlas.rdf.columns import Quads
from atlas.rdf.reading.blanks import BlankNodes
from atlas.rdf.reading.builder import BadTerm, Builder, TermTooLong
from atlas.rdf.reading.options import Faults, ReadOptions, fault
from atlas.rdf.reading.parsing import beyond_parser, reason
from atlas.rdf.reading.unpacking import peek

# A context may come after the keys that it defines, so the parser holds a whole object in memory.
MEMORY_PER_BYTE = 8
MAX_REMOTE_CONTEXTS = 64

_SCHEME = re.compile(r"[A-Za-z][A-Za-z0-9+.-]*:")
_MAY_BE_REMOTE = re.compile(rb'"@context"\s*:\s*["[]|"@import"')
_STRINGS = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))


def read_json_ld(
    blocks: Iterator[bytes], options: ReadOptions, blanks: BlankNodes, faults: Faults
) -> Iterator[Quads]:
    written = _whole(blocks, options)
    if not written.strip():
        return
    _check_nesting(written, options)
    text = written
    if _MAY_BE_REMOTE.search(written):
        text = json.dumps(_Contexts(options).inline(_loads(written), options.base)).encode()
    undefined_keys = False

    def pieces(checking: bool) -> Iterator[Quads]:
        nonlocal undefined_keys
        builder = Builder(options, blanks.parsed)
        for quad in ox.parse(text, ox.RdfFormat.JSON_LD, base_iri=options.base, lenient=not checking):
            if not _SCHEME.match(quad.predicate.value):
                undefined_keys = True
                continue
            try:
                builder.add(_undirected(quad))
            except BadTerm as error:
                faults.add(fault(str(error), _line_of(error.value, written) if faults.listing else None))
            if builder.full:
                if options.check:
                    options.check()
                yield builder.take()
        yield builder.take()

    # A parser that checks terms drops bad ones without a word, so the builder checks them. But only that
    # parser also drops what stands under a key that the context does not define, as the standard asks.
    try:
        found = list(pieces(checking=False))
        if undefined_keys:
            found = list(pieces(checking=True))
    except SyntaxError as error:
        line, column = (error.lineno, error.offset) if text is written else (None, None)
        raise fault(reason(error), line, column) from None
    except TermTooLong:
        raise options.term_too_long(None) from None
    except MemoryError:
        raise beyond_parser(options, None) from None
    if undefined_keys and not any(map(len, found)):
        raise BadDocument("this is JSON but not JSON-LD: no @context makes statements of its keys")
    yield from found


def _whole(blocks: Iterator[bytes], options: ReadOptions) -> bytes:
    memory = options.limits.max_query_memory
    text, _ = peek(blocks, memory // MEMORY_PER_BYTE + 1)
    if len(text) > memory // MEMORY_PER_BYTE:
        raise LimitExceeded(
            f"JSON-LD is read in memory, and over {format_size(memory // MEMORY_PER_BYTE)} of it is past "
            f"--max-query-memory, which is {format_size(memory)}; split it, or publish it as N-Quads"
        )
    return text


def _check_nesting(text: bytes, options: ReadOptions) -> None:
    brackets = np.frombuffer(_STRINGS.sub(b"", text).translate(None, _NOT_BRACKETS), np.uint8)
    steps = np.where((brackets == ord("[")) | (brackets == ord("{")), np.int8(1), np.int8(-1))
    if steps.cumsum(dtype=np.int32).max(initial=0) > options.limits.max_nesting:
        raise LimitExceeded(
            f"the JSON is nested deeper than --max-nesting, which is {options.limits.max_nesting}"
        )


def _undirected(quad: ox.Quad) -> ox.Quad:
    """JSON-LD drops `@direction` on its way to RDF 1.1."""
    value = quad.object
    if not isinstance(value, ox.Literal) or value.direction is None:
        return quad
    try:
        plain = ox.Literal(value.value, language=value.language)
    except ValueError as error:
        raise BadTerm(f"{value.language!r} is not a valid language tag: {error}", value.value) from None
    return ox.Quad(quad.subject, quad.predicate, plain, quad.graph_name)


def _line_of(value: str, text: bytes) -> int | None:
    """Where the value is first written, perhaps after a prefix. The parser does not say."""
    for part in (value, re.split("[/#]", value)[-1]):
        ending = json.dumps(part, ensure_ascii=False)[1:].encode()
        if part and (found := re.search(re.escape(ending), text, re.IGNORECASE)):
            return text.count(b"\n", 0, found.start()) + 1
    return None


def _loads(text: bytes) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise fault(f"the JSON is not well formed: {error.msg}", error.lineno, error.colno) from None
    except (ValueError, RecursionError) as error:
        raise fault(f"the JSON cannot be read: {error}", None) from None


class _Contexts:
    def __init__(self, options: ReadOptions) -> None:
        self._options = options
        self._loaded: dict[str, Any] = {}
        self._asked = 0

    def inline(self, value: Any, base: str) -> Any:
        if isinstance(value, list):
            return [self.inline(item, base) for item in value]
        if not isinstance(value, dict) or "@value" in value:
            return value
        return {
            key: self._context(item, base) if key == "@context" else self.inline(item, base)
            for key, item in value.items()
        }

    def _context(self, context: Any, base: str) -> Any:
        if isinstance(context, str):
            return self._load(urljoin(base, context))
        if isinstance(context, list):
            parts = [self._context(part, base) for part in context]
            return [each for part in parts for each in (part if isinstance(part, list) else [part])]
        context = self.inline(context, base)
        if isinstance(context, dict) and isinstance(context.get("@import"), str):
            imported = self._load(urljoin(base, context.pop("@import")))
            if not isinstance(imported, dict):
                raise BadDocument("@import must name a context that is one JSON object")
            return imported | context
        return context

    def _load(self, url: str) -> Any:
        if url in self._loaded:
            return self._loaded[url]
        if self._options.fetch is None:
            raise Forbidden(
                f"the JSON-LD context <{url}> is remote: put it in the document, or use --allow-fetch"
            )
        self._asked += 1
        if self._asked > MAX_REMOTE_CONTEXTS:
            raise BadDocument(f"the JSON-LD contexts form a cycle, or are more than {MAX_REMOTE_CONTEXTS}")
        text = self._options.fetch(url)
        _check_nesting(text, self._options)
        try:
            context = _loads(text)["@context"]
        except (BadDocument, KeyError, TypeError):
            raise BadDocument(f"<{url}> is not a JSON-LD context") from None
        self._loaded[url] = self._context(context, url)
        return self._loaded[url]
