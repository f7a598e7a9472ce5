"""The format of a document, from its first bytes."""

from __future__ import annotations

import re

from atlas.errors import BadDocument
from atlas.rdf.formats import HTML, JSON_LD, N3, N_QUADS, N_TRIPLES, RDF_XML, TRIG, TURTLE, Format
from atlas.rdf.reading.document import OpenDocument
from atlas.rdf.reading.other_data import HEAD_SIZE, is_page
from atlas.rdf.reading.statements import SPACE

# The formats that can be told from their content.
_NAMES = {
    TURTLE: "Turtle",
    TRIG: "TriG",
    N3: "N3",
    N_TRIPLES: "N-Triples",
    N_QUADS: "N-Quads",
    RDF_XML: "RDF/XML",
    JSON_LD: "JSON-LD",
    HTML: "HTML",
}
_XML = re.compile(
    rb"\s*<(?:\?xml|!--|!DOCTYPE|[\w.:-]+\s+[\w.:-]+\s*=|rdf:RDF>|([\w.-]+)>(?s:.*)</\1>\s*$)", re.IGNORECASE
)
_JSON = re.compile(rb'\s*(?:\{\s*"|\[\s*[{"]|\{\s*\}\s*$|\[\s*\]\s*$)')
_QUOTED = re.compile(rb'"""(?s:.*?)(?:"""|\Z)|"(?:[^"\\\n]|\\.)*+"?|\'(?:[^\'\\\n]|\\.)*+\'?|<[^\s<>]*>|#.*')
_RULE = re.compile(rb"\}\s*(?:=>|<=|log:implies)\s*\{|^\s*@for(?:All|Some)\b", re.MULTILINE)
_NODE = rb"(?:<[A-Za-z][\w+.-]*:[^>\n]*+>|_:[^\s,;]++)"
_SUFFIX = rb"(?:\S*?|[ \t]*(?:@|\^\^[ \t]*)\S+?)"
_LINE = re.compile(
    rb'%b%b[ \t]*%b[ \t]*(?:%b|<<\([^\n]*\)>>|"(?:[^"\\\n]|\\.)*+"%b)[ \t]*(%b)?[ \t]*\.'
    % (SPACE, _NODE, _NODE, _NODE, _SUFFIX, _NODE)
)
_TURTLE = re.compile(SPACE + rb"(?:@?(?i:prefix|base|version)\s|<<|%b\s)" % _NODE)


def apparent_format(head: bytes) -> Format | None:
    """The format that a beginning looks like. N-Quads stands for N-Triples too, and TriG for Turtle."""
    head = head[:HEAD_SIZE]
    if is_page(head):
        return HTML
    for pattern, format in ((_XML, RDF_XML), (_JSON, JSON_LD), (_LINE, N_QUADS)):
        if pattern.match(head):
            return format
    if _RULE.search(head) and _RULE.search(_QUOTED.sub(b"", head)):
        return N3
    return TRIG if _TURTLE.match(head) else None


def choose_format(document: OpenDocument, head: bytes) -> Format:
    """The format to read in. A stated one gives way only to content that it could never be."""
    stated, apparent = document.options.format, apparent_format(head)
    if stated is None:
        return apparent or TRIG
    if stated not in _NAMES:
        return stated
    if apparent and _family(apparent) is not _family(stated):
        # A page may be a fragment that looks like XML, and an empty graph in TriG looks like JSON.
        if (stated, apparent) != (HTML, RDF_XML) and head.strip(b" \t\r\n{}[]"):
            name = _NAMES[apparent] if _family(apparent) is not TRIG else "Turtle or one of its kin"
            document.warn(f"this is {name}, not {_NAMES[stated]}, and was read as such")
            return apparent
    elif document.options.guessed and stated in (TURTLE, TRIG, N_TRIPLES):
        if stated is N_TRIPLES:
            return N_QUADS if _has_graphs(head) else stated
        return N_QUADS if _has_graphs(head) else N3 if apparent is N3 else TRIG
    return stated


def advice(stated: Format | None, head: bytes, error: BadDocument) -> str:
    """What to add to a syntax error, where the likely cause is the format."""
    if stated is None:
        unknown = (error.line, error.column) == (1, 1) and apparent_format(head) is None
        return "; the text does not begin like any RDF format" if unknown else ""
    bare, likely = _QUOTED.sub(b"", head[:HEAD_SIZE]), None
    if _has_graphs(head):
        likely = N_QUADS
    elif b"{" in bare and b"}" in bare and stated in (TURTLE, N_TRIPLES, N_QUADS):
        likely = TRIG
    elif stated in (N_TRIPLES, N_QUADS) and re.search(rb"(?im)^\s*@?prefix\s|;\s*$", bare):
        likely = TURTLE
    if likely is None or likely is stated:
        return ""
    return f"; this looks like {_NAMES[likely]}, which is --format {likely.name}, or {likely.media_type}"


def _has_graphs(head: bytes) -> bool:
    """Whether it is N-Quads. One line with a graph among many without is more likely a fault."""
    if not _LINE.match(head[:HEAD_SIZE]):
        return False
    lines = [found for line in head[:HEAD_SIZE].splitlines() if (found := _LINE.match(line))]
    quads = sum(found[1] is not None for found in lines)
    return quads > 1 or (quads == 1 and len(lines) <= 3)


def _family(format: Format) -> Format:
    return format if format in (RDF_XML, JSON_LD, HTML) else TRIG
