"""The format of a document, from its first bytes."""

from __future__ import annotations

import re

from atlas.limits import KB
from atlas.rdf.formats import JSON_LD, N3, N_QUADS, RDF_XML, TRIG, Format

HEAD_SIZE = 64 * KB

_XML = re.compile(rb"\s*<(?:\?xml|!--|!DOCTYPE|[\w.:-]+\s+[\w.:-]+\s*=|(?:rdf:RDF|html)>)", re.IGNORECASE)
_JSON = re.compile(rb'\s*(?:\{\s*"|\[\s*\{|\{\s*\}\s*$|\[\s*\]\s*$)')
_RULE = re.compile(rb"\}\s*(?:=>|<=|log:implies)\s*\{|^\s*@for(?:All|Some)\b", re.MULTILINE)
_NODE = rb"(?:<[A-Za-z][\w+.-]*:[^>\n]*+>|_:\S++)"
_LINE = re.compile(
    rb'(?:\s|#.*+)*+%b[ \t]*%b[ \t]*(?:%b|"(?:[^"\\\n]|\\.)*+"\S*?)[ \t]*%b?[ \t]*\.' % ((_NODE,) * 4)
)


def candidates(head: bytes) -> tuple[Format, ...]:
    """The formats to try, in order. N-Quads includes N-Triples, and TriG includes Turtle."""
    head = head[:HEAD_SIZE]
    if _XML.match(head):
        return (RDF_XML,)
    if _JSON.match(head):
        return (JSON_LD,)
    if _LINE.match(head):
        return N_QUADS, TRIG  # Turtle may begin with whole statements too
    return (TRIG, N3) if _RULE.search(head) else (TRIG,)
