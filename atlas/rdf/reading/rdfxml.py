"""XML as people write it, to the plain XML that the RDF/XML parser reads correctly.

Expat checks that the document is well formed and complete, expands its entities (with its own cap
on their growth), normalises line ends and knows line numbers. Nothing outside the document is read.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from typing import NoReturn
from xml.parsers import expat

from atlas.errors import BadDocument, LimitExceeded
from atlas.rdf.reading.markup import Namespaces, XmlLiteral, declarations, escaped_text, prefix_of, start_tag
from atlas.rdf.reading.options import ReadOptions, fault
from atlas.rdf.terms import RDF

MAX_DEPTH = 20_000  # far past --max-nesting, because writers nest the cells of a list
_MARKUP_GROWTH = 8  # a term of the longest size, spelled with character references
_AMPLIFIED = "amplification"
_OTHER_ROOTS = {
    "html": "an HTML page",
    "sparql": "a SPARQL result",
    "TriX": "TriX",
}


class PlainXml:
    """A file that gives one tag at each read. `line` is where that tag stood in the document."""

    def __init__(self, blocks: Iterator[bytes], options: ReadOptions) -> None:
        self.line = 1
        self.unanswered = 0  # bytes read since the last statement
        self._blocks = filter(None, blocks)
        self._options = options
        self._longest = _MARKUP_GROWTH * options.limits.max_term_size
        self._pieces: deque[tuple[int, memoryview]] = deque()
        self._characters: list[str] = []
        self._namespaces = Namespaces()
        self._literal: XmlLiteral | None = None
        self._untagged = 0
        self._begun = self._ended = False
        self._expat = parser = expat.ParserCreate("utf-8")
        parser.buffer_text = True
        parser.StartElementHandler = self._root
        parser.EndElementHandler = self._end
        parser.CharacterDataHandler = self._character_data
        parser.ExternalEntityRefHandler = lambda _context, _base, address, _id: self._external(address)
        parser.SkippedEntityHandler = lambda name, _is_parameter: self._external(name)

    def read(self, size: int) -> bytes:
        while not self._pieces:
            if self._ended:
                return b""
            self._parse(next(self._blocks, b""))
        self.line, piece = self._pieces.popleft()
        if len(piece) > size:
            self._pieces.appendleft((self.line, piece[size:]))
        self.unanswered += min(size, len(piece))
        if self.unanswered > self._longest:
            raise self._options.term_too_long(self.line)
        return bytes(piece[:size])

    def _parse(self, block: bytes) -> None:
        self._ended = not block
        if not self._begun:
            block = block.lstrip()  # XML forbids it before the declaration, and templates put it there
            self._begun = bool(block)
            if not block:
                return
        self._grow(len(block))
        try:
            self._expat.Parse(block, self._ended)
        except expat.ExpatError as error:
            message = expat.ErrorString(error.code)
            if _AMPLIFIED in message:
                raise LimitExceeded(
                    "the XML entities expand to over 100 times the size of the document", line=error.lineno
                ) from None
            raise fault(f"the XML is not well formed: {message}", error.lineno, error.offset + 1) from None

    def _grow(self, size: int) -> None:
        self._untagged += size
        if self._untagged > self._longest + 2 * size:
            raise self._options.term_too_long(self._expat.CurrentLineNumber)

    def _root(self, name: str, attributes: dict[str, str]) -> None:
        other = "OWL/XML" if name == "Ontology" and "ontologyIRI" in attributes else _OTHER_ROOTS.get(name)
        if other:
            raise BadDocument(f"this is {other}, not RDF/XML", line=self._expat.CurrentLineNumber)
        self._expat.StartElementHandler = self._start
        self._start(name, attributes)

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        namespaces = self._namespaces
        namespaces.open(declarations(attributes))
        if namespaces.depth > MAX_DEPTH:
            raise LimitExceeded(
                f"the XML is nested over {MAX_DEPTH:,} deep", line=self._expat.CurrentLineNumber
            )
        if self._literal:
            self._literal.start(name, attributes, namespaces)
            return
        # The parser's own XML literals are not canonical, so it is handed them as typed text.
        for key in [key for key in attributes if key.endswith(":parseType")]:
            prefix = prefix_of(key)
            alone = all(each in (key, f"{prefix}:ID") or each.startswith("xml") for each in attributes)
            if alone and attributes[key] == "Literal" and namespaces.get(prefix) == RDF:
                del attributes[key]
                attributes[f"{prefix}:datatype"] = RDF + "XMLLiteral"
                self._literal = XmlLiteral()
        self._tag(start_tag(name, attributes))

    def _end(self, name: str) -> None:
        self._namespaces.close()
        if self._literal and self._literal.declared.depth:
            self._literal.end(name)
            return
        if self._literal:
            self._characters, self._literal = self._literal.parts, None
        self._tag(f"</{name}>")

    def _character_data(self, text: str) -> None:
        self._grow(len(text))
        if self._literal:
            self._literal.parts.append(escaped_text(text))
        else:
            self._characters.append(text)

    def _tag(self, tag: str) -> None:
        piece = escaped_text("".join(self._characters)) + tag
        self._pieces.append((self._expat.CurrentLineNumber, memoryview(piece.encode())))
        self._characters.clear()
        self._untagged = 0

    def _external(self, name: str | None) -> NoReturn:
        raise fault(
            f"the entity {name!r} is defined outside the document, and external entities are never read",
            self._expat.CurrentLineNumber,
        )
