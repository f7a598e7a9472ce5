"""JSON-LD texts that fit in memory to checked N-Quads, with an account of all that is dropped."""

from __future__ import annotations

import json
import re
from collections import Counter
from collections.abc import Callable, Iterator

import pyoxigraph as ox

from atlas.errors import BadDocument
from atlas.rdf.reading.checking import BadTerm, TermTooLong, beyond_parser, checked_line, convert, reason
from atlas.rdf.reading.contexts import Contexts
from atlas.rdf.reading.decoding import count
from atlas.rdf.reading.document import OpenDocument
from atlas.rdf.reading.report import fault

_SCHEME = re.compile(r"[A-Za-z][A-Za-z0-9+.-]*:")
_FALSE_KEYWORD = re.compile(
    rb'"@(?!(?:base|container|context|direction|graph|id|import|included|index|json|language|list|nest|none'
    rb'|prefix|propagate|protected|reverse|set|type|value|version|vocab)")([A-Za-z]+)"\s*:'
)
_KEYS_COUNTED = 1_000
_KEYS_NAMED = 5


class JsonLdParser:
    """Parses each text of one document, and reports what JSON-LD's rules drop from it."""

    def __init__(self, document: OpenDocument, base: str) -> None:
        self.contexts = Contexts(document.options)
        self._document = document
        self._options = document.options
        self._base = base
        self._dropped: Counter[str] = Counter()
        self._any_statement = False

    def read(
        self, written: bytes, line_in_file: Callable[[int], int], *, columns: bool = True
    ) -> Iterator[bytes]:
        """The statements of one text. `columns` says whether its columns are those of the file."""
        text = self.contexts.inlined(written, self._base)
        for key in _FALSE_KEYWORD.findall(written):
            self._drop("@" + key.decode())
        try:
            # A parser that checks terms drops bad ones without a word, along with the keys that no
            # context defines. One that does not check keeps both, so then their counts differ.
            chunk = convert(self._parser(text, checking=True), self._options)
            if chunk is not None and count(chunk, b"\n") == sum(
                1 for _ in self._parser(text, checking=False)
            ):
                self._any_statement |= bool(chunk)
                yield chunk
            else:
                yield from self._one_by_one(text, written, line_in_file)
        except SyntaxError as error:
            line = error.lineno and line_in_file(error.lineno)
            raise fault(reason(error), line, error.offset if columns and text is written else None) from None
        except TermTooLong:
            raise self._options.term_too_long(None) from None
        except MemoryError:
            raise beyond_parser(self._options, None) from None

    def finish(self) -> None:
        if not self._dropped:
            return
        if not self._any_statement:
            raise BadDocument("this is JSON but not JSON-LD: no @context makes statements of its keys")
        total = self._dropped.total()
        named = [
            json.dumps(key[:50], ensure_ascii=False) for key, _ in self._dropped.most_common(_KEYS_NAMED)
        ]
        self._document.warn(
            f"{total:,} {'value was' if total == 1 else 'values were'} dropped, under keys that no JSON-LD "
            f"context defines: {', '.join(named)}{' and others' if len(self._dropped) > _KEYS_NAMED else ''}"
        )

    def _parser(self, text: bytes, *, checking: bool) -> Iterator[ox.Quad]:
        return ox.parse(text, ox.RdfFormat.JSON_LD, base_iri=self._base, lenient=not checking)

    def _drop(self, key: str) -> None:
        self._dropped[key if key in self._dropped or len(self._dropped) < _KEYS_COUNTED else "…"] += 1

    def _one_by_one(self, text: bytes, written: bytes, line_in_file: Callable[[int], int]) -> Iterator[bytes]:
        dropped = self._dropped.total()
        for quad in self._parser(text, checking=False):
            if not _SCHEME.match(quad.predicate.value):
                self._drop(quad.predicate.value)
        # Only the parser that checks also drops what stands under such a key, as the standard asks.
        passes = (False, True) if self._dropped.total() > dropped else (False,)
        for checking in passes:
            for quad in self._parser(text, checking=checking):
                if not _SCHEME.match(quad.predicate.value):
                    continue
                try:
                    line = checked_line(quad, self._options)
                except BadTerm as error:
                    if not checking:
                        found = _line_of(error.value, written) if self._document.report.listing else None
                        self._document.skip(fault(str(error), found and line_in_file(found)))
                    continue
                if checking is passes[-1]:
                    self._any_statement = True
                    yield line
                self._options.check()


def _line_of(value: str, text: bytes) -> int | None:
    """Where the value is first written, perhaps after a prefix. The parser does not say."""
    for part in (value, re.split("[/#]", value)[-1]):
        ending = json.dumps(part, ensure_ascii=False)[1:].encode()
        if part and (found := re.search(re.escape(ending), text, re.IGNORECASE)):
            return text.count(b"\n", 0, found.start()) + 1
    return None
