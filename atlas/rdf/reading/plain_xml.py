"""XML as people write it, to the plain XML that the RDF/XML parser reads correctly.

Expat checks that the document is well formed and complete, expands its entities (with its own cap
on their growth), normalises line ends and knows line numbers. Nothing outside the document is read.
The parts of the grammar that the parser lacks are respelled, and the faults that it overlooks are found.
"""

from __future__ import annotations

import re
import secrets
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple, NoReturn
from xml.parsers import expat

from atlas.errors import BadDocument, LimitExceeded
from atlas.rdf.reading.checking import FALSE_SCHEME
from atlas.rdf.reading.document import OpenDocument
from atlas.rdf.reading.markup import (
    START_TAG,
    XmlLiteral,
    XmlNamespaces,
    declarations,
    escaped_text,
    prefix_of,
    start_tag,
)
from atlas.rdf.reading.nesting import too_deep
from atlas.rdf.reading.other_data import other_xml
from atlas.rdf.reading.report import fault
from atlas.rdf.terms import ITS, MAX_TRIPLE_DEPTH, RDF, RDF_LANG_STRING

MAX_DEPTH = 20_000  # far past --max-nesting, because writers nest the cells of a list
_MARKUP_GROWTH = 8  # a term of the longest size, spelled with character references
_AMPLIFIED = "amplification"
# The parser refuses `xml:lang=""`, so it is given this tag, which the caller takes off again.
NO_LANGUAGE = f"und-x-{secrets.token_hex(4)}-{secrets.token_hex(4)}"
_OWN = f"rdf{secrets.token_hex(4)}"  # a prefix for RDF's namespace that no document has bound
_ENTITY = re.compile(rb"&([^#;]+);")
_UNPREFIXED = ("ID", "about", "resource", "parseType", "type")  # RDF/XML 6.1.4


class _Element(NamedTuple):
    holds_properties: bool
    language: str
    triple_depth: int = 0


class PlainXml:
    """A file that gives one tag at each read. `line` is where that tag stood in the document.

    `lines_left_out` is how many lines of the document are missing after the start tag of its root.
    """

    def __init__(self, document: OpenDocument, blocks: Iterator[bytes], lines_left_out: int) -> None:
        options = document.options
        self.line = 1
        self.unanswered = 0  # bytes read since the last statement
        self._blocks = filter(None, blocks)
        self._document = document
        self._options = options
        self._lines_left_out = lines_left_out
        self._open: list[_Element] = []
        self._held = ""  # the start tag of a property, until it is clear that the property is sound
        self._skipping_to: int | None = None  # the depth at which a faulty element ends
        self._is_rdf_12 = False
        self._longest = _MARKUP_GROWTH * options.limits.max_term_size
        self._pieces: deque[tuple[int, memoryview] | BadDocument] = deque()
        self._characters: list[str] = []
        self._namespaces = XmlNamespaces()
        self._literal: XmlLiteral | None = None
        self._untagged = 0
        self._begun = self._ended = False
        self._entities = {"amp", "lt", "gt", "apos", "quot"}
        self._has_outside_declarations = False
        self._expat = parser = expat.ParserCreate("utf-8")
        parser.buffer_text = True
        parser.StartElementHandler = self._root
        parser.EndElementHandler = self._end
        parser.CharacterDataHandler = self._character_data
        parser.ExternalEntityRefHandler = lambda _context, _base, address, _id: self._external(address)
        parser.SkippedEntityHandler = lambda name, _is_parameter: self._external(name)
        parser.EntityDeclHandler = lambda name, *_: self._entities.add(name)
        parser.NotStandaloneHandler = self._not_standalone

    def read(self, size: int) -> bytes:
        while not isinstance(following := self._pieces.popleft() if self._pieces else None, tuple):
            if following:  # a fault waits its turn, so that all are reported in the order of their lines
                self._document.skip(following)
            elif self._ended:
                return b""
            else:
                self._parse(next(self._blocks, b""))
        self.line, piece = following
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
            line = error.lineno + self._lines_left_out
            if _AMPLIFIED in message:
                raise LimitExceeded(
                    "the XML entities expand to over 100 times the size of the document", line=line
                ) from None
            raise fault(f"the XML is not well formed: {message}", line, error.offset + 1) from None

    def _grow(self, size: int) -> None:
        self._untagged += size
        if self._untagged > self._longest + 2 * size:
            raise self._options.term_too_long(self._here)

    def _not_standalone(self) -> int:
        self._has_outside_declarations = True
        return 1

    def _check_entities(self) -> None:
        """Refuse entities that may be declared outside, which expat silently drops from attributes."""
        if self._has_outside_declarations and (tag := START_TAG.match(self._expat.GetInputContext() or b"")):
            for name in map(bytes.decode, _ENTITY.findall(tag[0])):
                if name not in self._entities:
                    self._external(name)

    def _root(self, name: str, attributes: dict[str, str]) -> None:
        if other := other_xml(name, attributes):
            raise fault(f"this is {other}, not RDF/XML", self._here)
        self._check_entities()
        self._expat.StartElementHandler = self._start
        attributes[f"xmlns:{_OWN}"] = RDF
        if not is_rdf_root(name, attributes):
            self._open.append(_Element(False, ""))
            self._start(name, attributes)
            return
        self._namespaces.open(declarations(attributes))
        self._open.append(_Element(False, self._language(attributes, "")))
        self._is_rdf_12 = "version" in self._syntax(attributes)
        self._tag(start_tag(name, attributes))

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        self._check_entities()
        namespaces = self._namespaces
        namespaces.open(declarations(attributes))
        if namespaces.depth > MAX_DEPTH:
            raise LimitExceeded(f"the XML is nested over {MAX_DEPTH:,} deep", line=self._here)
        if self._skipping_to is not None:
            return
        if self._literal:
            self._literal.start(name, attributes, namespaces)
            return
        is_property, language, triple_depth = self._open[-1]
        language, syntax = self._language(attributes, language), self._syntax(attributes)
        self._is_rdf_12 |= "version" in syntax
        addresses = [attributes[syntax[each]] for each in ("about", "resource", "datatype") if each in syntax]
        if damaged := next(filter(FALSE_SCHEME.match, addresses), None):
            self._skip(f"<{damaged}> is not a valid IRI", is_node=not is_property)
        elif is_property:
            self._property(name, attributes, syntax, language)
        elif misplaced := [syntax[each] for each in ("resource", "datatype", "parseType") if each in syntax]:
            self._skip(f"<{name}> describes a resource, so it cannot have {misplaced[0]}", is_node=True)
        else:
            self._open.append(_Element(True, language, triple_depth))
            self._tag(start_tag(name, attributes))

    def _language(self, attributes: dict[str, str], inherited: str) -> str:
        language = attributes.get("xml:lang", inherited)
        if not language and "xml:lang" in attributes:
            attributes["xml:lang"] = NO_LANGUAGE
        return language

    def _syntax(self, attributes: dict[str, str]) -> dict[str, str]:
        """The keys of the attributes in RDF's namespace, by local name."""
        found = {}
        for key in list(attributes):
            prefix, _, local = key.rpartition(":")
            if not prefix and local in _UNPREFIXED:
                found[local] = f"{_OWN}:{local}"
                attributes[found[local]] = attributes.pop(key)
            elif prefix and self._namespaces.get(prefix) == RDF:
                found[local] = key
        return found

    def _property(self, name: str, attributes: dict[str, str], syntax: dict[str, str], language: str) -> None:
        if "about" in syntax:
            self._skip(f"<{name}> is a property, so it needs rdf:resource in place of {syntax['about']}")
            return
        parse_type, nested = attributes.get(syntax.get("parseType", "")), ""
        if parse_type is not None:
            allowed = [
                syntax.get(each) for each in ("parseType", "ID", "version", "annotation", "annotationNodeID")
            ]
            if others := [key for key in attributes if key not in allowed and not self._is_markup(key)]:
                self._skip(f"<{name}> has rdf:parseType, so it cannot have {others[0]} too")
                return
            # Any unknown value means Literal (RDF/XML 7.2.20). The parser's own XML literals are not
            # canonical, so it is handed them as typed text.
            if parse_type not in ("Resource", "Collection") and not (
                self._is_rdf_12 and parse_type == "Triple"
            ):
                del attributes[syntax["parseType"]]
                attributes[f"{_OWN}:datatype"] = RDF + "XMLLiteral"
                self._literal = XmlLiteral()
        elif language and attributes.get(syntax.get("datatype", "")) == RDF_LANG_STRING:
            del attributes[syntax["datatype"]]
        elif "type" in syntax:
            nested = _described(attributes, syntax)
        if (triple_depth := self._open[-1].triple_depth + (parse_type == "Triple")) >= MAX_TRIPLE_DEPTH:
            raise too_deep(self._here)
        self._open.append(_Element(parse_type == "Resource", language, triple_depth))
        if self._held:
            self._tag("")
        self._held = escaped_text("".join(self._characters)) + start_tag(name, attributes) + nested
        self._characters.clear()
        self._untagged = 0

    def _is_markup(self, key: str) -> bool:
        """Whether an attribute gives a namespace, a language or a base direction, and no statement."""
        return key.startswith("xml") or self._namespaces.get(prefix_of(key)) == ITS

    def _skip(self, reason: str, *, is_node: bool = False) -> None:
        """Leave out the element that has just begun. A resource takes the property that holds it along."""
        found = fault(reason.replace(f"{_OWN}:", ""), self._here)
        self._skipping_to = self._namespaces.depth - 1
        if is_node and len(self._open) > 1:
            if not self._held:  # part of a list, whose beginning has been read already
                raise found
            self._open.pop()
            self._held = ""
            self._skipping_to -= 1
        self._pieces.append(found)

    def _end(self, name: str) -> None:
        self._namespaces.close()
        if self._skipping_to is not None:
            if self._namespaces.depth == self._skipping_to:
                self._skipping_to = None
            return
        if self._literal and self._literal.declared.depth:
            self._literal.end(name)
            return
        if self._literal:
            self._characters, self._literal = self._literal.parts, None
        self._open.pop()
        self._tag(f"</{name}>")

    def _character_data(self, text: str) -> None:
        self._grow(len(text))
        if self._literal:
            self._literal.parts.append(escaped_text(text))
        elif self._skipping_to is None:
            self._characters.append(text)

    def _tag(self, tag: str) -> None:
        piece = self._held + escaped_text("".join(self._characters)) + tag
        self._pieces.append((self._here, memoryview(piece.encode())))
        self._characters.clear()
        self._held, self._untagged = "", 0

    @property
    def _here(self) -> int:
        return self._expat.CurrentLineNumber + self._lines_left_out

    def _external(self, name: str | None) -> NoReturn:
        raise fault(
            f"the entity {name!r} is defined outside the document, and external entities are never read",
            self._here,
        )


def is_rdf_root(name: str, attributes: dict[str, str]) -> bool:
    return name.rpartition(":")[2] == "RDF" and declarations(attributes).get(prefix_of(name)) == RDF


def _described(attributes: dict[str, str], syntax: dict[str, str]) -> str:
    """Moves what an empty property says of its value into an element, where the parser sees `rdf:type`."""
    own = [syntax.get(each) for each in ("ID", "version", "annotation", "annotationNodeID")]
    keys = [key for key in attributes if key not in own and not key.startswith("xml")]
    moved = {f"{_OWN}:about" if key == syntax.get("resource") else key: attributes.pop(key) for key in keys}
    return f"{start_tag(f'{_OWN}:Description', moved)}</{_OWN}:Description>"
