"""HTML pages, for the JSON-LD in their scripts and the RDFa in their attributes."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import suppress
from html.parser import HTMLParser

from atlas.errors import BadDocument, LimitExceeded, UnsupportedMedia
from atlas.limits import format_size
from atlas.rdf.formats import HTML, JSON_LD
from atlas.rdf.reading.checking import BadTerm, TermTooLong, check_iri, checked_line, resolved
from atlas.rdf.reading.document import OpenDocument
from atlas.rdf.reading.json_text import check_nesting
from atlas.rdf.reading.jsonld_parser import JsonLdParser
from atlas.rdf.reading.report import fault
from atlas.rdf.reading.unpacking import peek

MEMORY_PER_BYTE = 128
_WRAPPING = re.compile(
    r"\A\s*(?://|/\*)?\s*(?:<!--|<!\[CDATA\[)(?:\s*\*/)?|(?://|/\*)? ?(?:-->|\]\]>)(?: ?\*/)?\s*\Z"
)
_EXTRA = "reading it needs `pip install 'atlas-rdf[html]'` on the node"


class _HtmlPage(HTMLParser):
    """Collects a page's JSON-LD scripts and its base, and notes whether it has RDFa."""

    def __init__(self, text: str) -> None:
        super().__init__()
        self.scripts: list[tuple[int, list[str]]] = []  # the line of each, and its text
        self.base: str | None = None
        self.attributes: set[str] = set()
        self._in_script = False
        self.feed(text)
        self.close()

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        attributes = dict(attrs)
        self.attributes.update(attributes)
        if tag == "base" and self.base is None:
            self.base = attributes.get("href")
        media_type = (attributes.get("type") or "").partition(";")[0].strip().lower()
        self._in_script = tag == "script" and media_type == JSON_LD.media_type
        if self._in_script:
            self.scripts.append((self.getpos()[0] + (self.get_starttag_text() or "").count("\n"), []))

    def handle_data(self, data: str) -> None:
        if self._in_script:
            self.scripts[-1][1].append(data)

    def handle_endtag(self, tag: str) -> None:
        self._in_script = False

    @property
    def is_cut(self) -> bool:
        return self._in_script


def read_page(document: OpenDocument, blocks: Iterator[bytes]) -> Iterator[bytes]:
    """The statements of an HTML page, as checked N-Quads."""
    options, text = document.options, _whole(document, blocks)
    try:
        page = _HtmlPage(text)
    except AssertionError as error:  # how the parser refuses an unknown `<![`
        raise fault(f"the HTML cannot be read: {error}", None) from None
    if page.is_cut:
        raise fault("the page ends within a JSON-LD script", page.scripts[-1][0])
    base = options.base
    with suppress(SyntaxError, BadTerm):
        check_iri(named := resolved((page.base or "").strip(), base))
        base = named
    # Nearly every page has `<meta property>`, the error page that was saved in place of a download too.
    is_meant = options.format is HTML
    has_rdfa = page.attributes & {"typeof", "about", "vocab", "resource", *["property"] * is_meant}
    found = False
    for chunk in _scripts(document, page, base):
        found |= bool(chunk)
        yield chunk
    for chunk in _rdfa(document, text, base, alone=not found) if has_rdfa else ():
        found = True
        yield chunk
    microdata = "itemscope" in page.attributes
    if not found and not document.report.skipped_count:
        unread = "; its microdata is not read" if microdata else ""
        raise BadDocument(f"this is an HTML page, and it holds no statements in JSON-LD or RDFa{unread}")
    if microdata:
        document.warn("the page's microdata was not read")


def _whole(document: OpenDocument, blocks: Iterator[bytes]) -> str:
    memory = document.options.limits.max_query_memory
    text, _ = peek(blocks, memory // MEMORY_PER_BYTE + 1)
    if len(text) > memory // MEMORY_PER_BYTE:
        raise LimitExceeded(
            f"HTML is read in memory, and over {format_size(memory // MEMORY_PER_BYTE)} of it is past "
            f"--max-query-memory, which is {format_size(memory)}"
        )
    return text.decode()


def _scripts(document: OpenDocument, page: _HtmlPage, base: str) -> Iterator[bytes]:
    parser = JsonLdParser(document, base)
    for first_line, parts in page.scripts:
        script = _WRAPPING.sub(lambda found: "\n" * found[0].count("\n"), "".join(parts)).encode()
        if not script.strip():
            continue
        check_nesting(script, document.options)
        try:
            yield from list(parser.read(script, (first_line - 1).__add__, columns=False))
        except BadDocument as error:
            document.skip(fault(error.detail, error.line or first_line))
    parser.finish()


def _rdfa(document: OpenDocument, text: str, base: str, *, alone: bool) -> Iterator[bytes]:
    try:
        from atlas.rdf.reading.rdfa import rdfa_statements
    except ImportError:
        if alone:
            raise UnsupportedMedia(f"this HTML page holds RDFa, and {_EXTRA}") from None
        document.warn(f"the page's RDFa was left out: {_EXTRA}")
        return
    for quad in rdfa_statements(document, text, base):
        try:
            yield checked_line(quad, document.options)
        except TermTooLong:
            raise document.options.term_too_long(None) from None
        except BadTerm as error:
            document.skip(fault(str(error), None))
