"""Files that are mistaken for RDF, and what each of them really is."""

from __future__ import annotations

import re
from collections.abc import Mapping
from contextlib import suppress
from xml.parsers import expat

from atlas.limits import KB
from atlas.rdf.reading.markup import declarations, prefix_of
from atlas.rdf.reading.statements import SPACE
from atlas.rdf.terms import RDF

HEAD_SIZE = 64 * KB

_CONVERT = "; save it as RDF/XML or Turtle, with Protégé or `robot convert`"
# None of these can begin an RDF document.
_OTHER_FILES = {
    rb"ATLAS-DUMP ": "an Atlas dump; load it with `atlas restore`",
    rb"version https://git-lfs": "a Git LFS pointer; fetch the file that it stands for with `git lfs pull`",
    rb"/annex/objects/": "a git-annex pointer; fetch the file that it stands for with `git annex get`",
    rb"\$HDT": "HDT; convert it to N-Triples with hdt2rdf",
    rb"7z\xbc\xaf|Rar!\x1a": "a 7z or RAR archive; extract it, or pack its files as zip or tar",
    rb"PK\x03\x04|(?s:.{257})ustar(?:\x00|  \x00)": "an archive within an archive; extract it",
    rb"%PDF-": "a PDF file",
    rb"PAR1": "a Parquet file",
    rb"SQLite format 3": "an SQLite database",
    rb"\xd0\xcf\x11\xe0": "a Microsoft Office file",
    rb"\{\\rtf": "rich text (RTF); save it as plain text",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": "a picture",
    SPACE + rb"(?:Prefix|Ontology)\s*\(": "OWL functional syntax" + _CONVERT,
    SPACE + rb"(?:Prefix:\s+[\w.-]*:|Ontology:\s)": "OWL Manchester syntax" + _CONVERT,
    rb"\s*format-version:": "an OBO file" + _CONVERT,
    rb"(?i:(?:%b(?:prefix\s++\S*?:|base)\s*+<[^>]*+>)*+%b" % (SPACE, SPACE)
    + rb"(?:select\s+(?:[?$*(]|distinct\s)|(?:construct|ask|insert|delete)\s*(?:(?:where|data)\s*)?\{))": (
        "a SPARQL query or update; run it with `atlas query` or `atlas update`"
    ),
}
_OTHER_JSON = {
    rb'\s*\{\s*"(?:[\w+.-]+|_):[^"]*"\s*:\s*\{\s*"[\w+.-]+:[^"]*"\s*:\s*\[\s*'
    rb'\{(?=(?:[^"{}]|"(?:[^"\\]|\\.)*+")*?"type"\s*:\s*"(?:uri|literal|bnode)")': (
        "RDF/JSON, which is not JSON-LD; convert it to Turtle, for example with Jena's `riot`"
    ),
    rb'\s*\{\s*"head"\s*:\s*\{\s*(?:"vars"|"link"|\})': "a SPARQL result",
}
_OWL = "http://www.w3.org/2002/07/owl#"
_OTHER_ROOTS = {
    "html": "an HTML page",
    "sparql": "a SPARQL result",
    "TriX": "TriX",
    "trix": "TriX",
    "svg": "an SVG picture",
    "xmpmeta": "an XMP packet",
    "rss": "an RSS 2.0 feed",
    "feed": "an Atom feed",
    "Envelope": "a SOAP message",
    "OAI-PMH": "an OAI-PMH response",
}
_OTHER_NAMESPACES = {
    "http://maven.apache.org/POM": "a Maven project file (pom.xml)",
    "urn:oasis:names:tc:entity:xmlns:xml:catalog": "an XML catalog",
    "http://www.w3.org/2001/XMLSchema": "an XML schema",
    "http://www.w3.org/1999/XSL/Transform": "an XSLT style sheet",
}
_PAGE = re.compile(
    rb"(?:\s|<\?[^>]*+>|<!--(?s:.*?)-->)*+<(?:!DOCTYPE\s+html|html[\s>]|(?:head|body)>\s*<\w+[\s>]|(?:script|div|meta)\s)",
    re.IGNORECASE,
)
_JSON_LD_KEY = re.compile(rb'"(?:@(?:context|graph|id|type|value)|(?:https?://|urn:)[^"\s]{1,500})"\s*:')


def other_file(head: bytes) -> str | None:
    """What a file with this beginning is, if it is known to be no RDF document."""
    patterns = _OTHER_FILES | _OTHER_JSON
    return next((what for pattern, what in patterns.items() if re.match(pattern, head[:HEAD_SIZE])), None)


def is_page(head: bytes) -> bool:
    return _PAGE.match(head[:HEAD_SIZE]) is not None


def has_json_ld_key(text: bytes) -> bool:
    return _JSON_LD_KEY.search(text) is not None


def other_xml(root: str, attributes: Mapping[str, str]) -> str | None:
    """What XML with this root is, unless it is RDF/XML.

    RDF/XML may leave out `rdf:RDF`, so its grammar takes much other XML for statements. Such a root has
    to declare RDF's namespace, or be in one that ends as vocabularies do.
    """
    namespaces = declarations(attributes)
    namespace, local = namespaces.get(prefix_of(root), ""), root.rpartition(":")[2]
    if (
        namespace == RDF
        or local == "RDF"
        or any(namespaces.get(prefix_of(key) or ":") == RDF for key in attributes)
    ):
        return None
    if (
        local == "Ontology"
        and (namespace == _OWL or "ontologyIRI" in attributes)
        and "about" not in attributes
    ):
        return "OWL/XML"
    if local in _OTHER_ROOTS:
        return _OTHER_ROOTS[local]
    for start, what in _OTHER_NAMESPACES.items():
        if namespace.startswith(start):
            return what
    has_schema = any(key.endswith(("schemaLocation", "SchemaLocation")) for key in attributes)
    if RDF in namespaces.values() or (namespace.endswith(("#", "/")) and not has_schema):
        return None
    return f"XML of another kind, whose root is <{root}>"


def other_xml_file(head: bytes) -> str | None:
    """`other_xml`, from the beginning of the text."""
    roots: list[str | None] = []
    parser = expat.ParserCreate("utf-8")

    def found(name: str, attributes: dict[str, str]) -> None:
        roots.append(other_xml(name, attributes))
        parser.StartElementHandler = None

    parser.StartElementHandler = found
    with suppress(expat.ExpatError):
        parser.Parse(head.lstrip())
    return roots[0] if roots else None
