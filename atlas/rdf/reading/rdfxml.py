"""RDF/XML. A long document is cut into runs of whole descriptions.

A run that has none of the things which the parser gets wrong goes straight to it. Any other run, and any
short document, goes through `PlainXml`, which is several times as slow and alone reports faults.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from typing import IO, cast
from xml.parsers import expat

import numpy as np
import pyoxigraph as ox

from atlas.limits import KB
from atlas.rdf.reading import checking
from atlas.rdf.reading.checking import BadTerm, TermTooLong, beyond_parser, checked_line, reason
from atlas.rdf.reading.document import OpenDocument
from atlas.rdf.reading.markup import START_TAG, start_tag
from atlas.rdf.reading.options import ReadOptions
from atlas.rdf.reading.plain_xml import NO_LANGUAGE, PlainXml, is_rdf_root
from atlas.rdf.reading.report import fault
from atlas.rdf.reading.statements import line_breaks
from atlas.rdf.reading.unpacking import peek

MIN_SIZE_FOR_RUNS = 64 * KB
_MAX_DEPTH_IN_RUNS = 100

_NOT_TAGS = re.compile(rb"<(?:!--.*?(?:-->|\Z)|!\[CDATA\[(.*?)(?:\]\]>|\Z)|\?.*?(?:\?>|\Z))", re.DOTALL)
_SIMPLE_ENTITY = re.compile(r"""[^\s<>&"']{0,200}""")
_UNTAGGED = re.compile(f"@{NO_LANGUAGE}(?:--ltr|--rtl)?".encode())
_LIST = re.compile(rb'<[^\s<>]+\s+[\w.-]+:parseType="Collection"\s*>')
# XML turns a tab or line break in an attribute into a space. Attributes are found by the `=` after them.
_MISREAD = r"""=\s*(?:"[^"<\n\t]*|'[^'<\n\t]*)[\n\t]|:type\s*=|:(?:about|resource|datatype)\s+=|:annotation"""


def read_rdf_xml(document: OpenDocument, blocks: Iterator[bytes]) -> Iterator[bytes]:
    """The statements of an RDF/XML document, as checked N-Quads."""
    head, blocks = peek(blocks, MIN_SIZE_FOR_RUNS)
    frame = _frame(head) if len(head) >= MIN_SIZE_FOR_RUNS else None
    if frame is None:
        yield from _tag_by_tag(document, blocks, 0)
        return
    text, lines = b"", 0
    skipped = len(frame.opening)
    while True:
        length = len(text)
        text = b"".join([text, *_taken(blocks, skipped + max(checking.RUN_SIZE, length))])[skipped:]
        skipped, tags = 0, _Tags(text)
        if not tags.end and length < len(text) < 8 * checking.RUN_SIZE:
            continue
        run = text[: tags.end]
        if not run or not _is_well_formed(frame.opening + run + frame.closing):
            break
        chunk = _converted(run, frame, document.options) if tags.are_sound() else None
        if chunk is None:
            yield from _tag_by_tag(document, iter([frame.opening, run, frame.closing]), lines)
        else:
            yield chunk
        text, lines = text[tags.end :], lines + line_breaks(run)
    yield from _tag_by_tag(document, chain([frame.opening, text], blocks), lines)


def _tag_by_tag(document: OpenDocument, blocks: Iterator[bytes], lines_left_out: int) -> Iterator[bytes]:
    options, feed = document.options, PlainXml(document, blocks, lines_left_out)
    # A parser that checks terms itself cannot go on after a bad one.
    parser = ox.parse(
        cast(IO[bytes], feed), ox.RdfFormat.RDF_XML, base_iri=options.base, lenient=options.lenient
    )
    try:
        for quad in parser:
            feed.unanswered = 0
            try:
                yield _UNTAGGED.sub(b"", checked_line(quad, options))
            except BadTerm as error:
                document.skip(fault(str(error), feed.line))
    except SyntaxError as error:  # past an error, the parser mistakes properties for resources
        raise fault(reason(error), feed.line) from None
    except TermTooLong:
        raise options.term_too_long(feed.line) from None
    except MemoryError:
        raise beyond_parser(options, feed.line) from None


def _taken(blocks: Iterator[bytes], size: int) -> Iterator[bytes]:
    for block in blocks:
        yield block
        if (size := size - len(block)) <= 0:
            return


@dataclass(frozen=True, slots=True)
class _Frame:
    """The opening and closing text that make a whole document of a run."""

    opening: bytes  # as written, up to the end of the root's start tag
    plain_opening: bytes
    closing: bytes
    entities: dict[bytes, bytes]


def _frame(head: bytes) -> _Frame | None:
    """The frame, or None if the root is not `rdf:RDF`, or the DOCTYPE gives attributes defaults."""
    parser, text = expat.ParserCreate("utf-8"), head.lstrip()
    entities: dict[bytes, bytes] = {}
    frames: list[_Frame | None] = []

    def entity(name: str, is_parameter: bool, value: str | None, *_: object) -> None:
        if not is_parameter and value is not None and _SIMPLE_ENTITY.fullmatch(value):
            entities[f"&{name};".encode()] = value.encode()

    def root(name: str, attributes: dict[str, str]) -> None:
        parser.StartElementHandler = None
        tag = START_TAG.match(text, parser.CurrentByteIndex)
        if tag and not tag[0].endswith(b"/>") and is_rdf_root(name, attributes):
            opening = head[: len(head) - len(text) + tag.end()]
            frames.append(
                _Frame(opening, start_tag(name, attributes).encode(), f"</{name}>".encode(), entities)
            )

    parser.EntityDeclHandler, parser.StartElementHandler = entity, root
    parser.AttlistDeclHandler = lambda *_: frames.append(None)
    with suppress(expat.ExpatError):
        parser.Parse(text)
    return frames[0] if frames else None


class _Tags:
    """The tags in part of the root's content. A `>` in an attribute can mislead it, so expat checks runs."""

    def __init__(self, text: bytes) -> None:
        blanked = _NOT_TAGS.sub(lambda found: b" " * len(found[0]), text)
        self._codes = codes = np.frombuffer(blanked, np.uint8)
        starts, ends = np.flatnonzero(codes == ord("<")), np.flatnonzero(codes == ord(">"))
        self._starts = starts = starts[starts < (ends[-1] if len(ends) else 0)]
        ends = ends[ends.searchsorted(starts)]
        steps = np.where(codes[starts + 1] == ord("/"), -1, codes[ends - 1] != ord("/"))
        depths = steps.cumsum()
        self._depths = depths - steps
        whole = np.flatnonzero((depths == 0) & (np.minimum.accumulate(depths) == 0))
        self.end = int(ends[whole[-1]]) + 1 if len(whole) else 0  # of the last whole description

    def are_sound(self) -> bool:
        """Whether resources and properties alternate, and each has only attributes that it may have."""
        codes = self._codes
        signs = np.flatnonzero(codes[: self.end] == ord("="))
        for name, parity in ((b":about", 0), (b":resource", 1), (b":datatype", 1), (b":parseType", 1)):
            found = signs[signs > len(name)]
            for back, code in enumerate(name):
                found = found[codes[found - len(name) + back] == code]
            if (self._depths[self._starts.searchsorted(found) - 1] % 2 != parity).any():
                return False
        return bool(self._depths.max() < _MAX_DEPTH_IN_RUNS)


def _is_well_formed(text: bytes) -> bool:
    parser, view = expat.ParserCreate("utf-8"), memoryview(text.lstrip())
    try:
        for start in range(0, len(view), 256 * KB):  # expat holds the GIL
            parser.Parse(view[start : start + 256 * KB])
        parser.Parse(b"", True)
    except expat.ExpatError:
        return False
    return True


def _converted(run: bytes, frame: _Frame, options: ReadOptions) -> bytes | None:
    if b"\r" in run:
        run = run.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    run = _NOT_TAGS.sub(lambda found: (found[1] or b"").replace(b"&", b"&amp;").replace(b"<", b"&lt;"), run)
    for name, value in frame.entities.items():
        run = run.replace(name, value)
    if b"parseType" in run and run.count(b"parseType") != len(_LIST.findall(run)):
        return None
    if checking.contains(run, _MISREAD):
        return None
    text = frame.plain_opening + run + frame.closing
    return checking.convert(ox.parse(text, ox.RdfFormat.RDF_XML, base_iri=options.base), options)
