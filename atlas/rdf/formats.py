"""The formats of documents and results: their names, media types and file extensions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from atlas.errors import BadInput, UnsupportedMedia


@dataclass(frozen=True, slots=True, eq=False)
class Format:
    name: str
    media_type: str
    other_media_types: tuple[str, ...]
    extensions: tuple[str, ...]


TURTLE = Format("turtle", "text/turtle", ("application/x-turtle", "application/turtle"), ("ttl",))
N_TRIPLES = Format("ntriples", "application/n-triples", (), ("nt",))
N_QUADS = Format("nquads", "application/n-quads", ("text/x-nquads", "text/nquads"), ("nq",))
TRIG = Format("trig", "application/trig", ("application/x-trig",), ("trig",))
N3 = Format("n3", "text/n3", ("text/rdf+n3",), ("n3",))
RDF_XML = Format("rdfxml", "application/rdf+xml", (), ("rdf", "owl", "rdfs", "xml"))
JSON_LD = Format("jsonld", "application/ld+json", (), ("jsonld", "json"))
# A page is read for the JSON-LD and RDFa that it holds. An answer is written as one for people, in a table.
HTML = Format("html", "text/html", ("application/xhtml+xml",), ("html", "htm", "xhtml"))

JSON = Format("json", "application/sparql-results+json", ("application/json",), ("srj",))
XML = Format("xml", "application/sparql-results+xml", ("application/xml", "text/xml"), ("srx",))
CSV = Format("csv", "text/csv", (), ("csv",))
TSV = Format("tsv", "text/tab-separated-values", (), ("tsv",))
ARROW = Format("arrow", "application/vnd.apache.arrow.stream", (), ("arrows",))
# CSV that a spreadsheet opens as text. It alters cells, so it is given only when asked for by name.
SPREADSHEET = Format("spreadsheet", "text/csv", (), ("csv",))

# Those of RDF, which are both read and written.
GRAPH_FORMATS = (TURTLE, N_TRIPLES, N_QUADS, TRIG, RDF_XML, JSON_LD, N3)
DOCUMENT_FORMATS = (*GRAPH_FORMATS, HTML)
# Those that keep the names of graphs.
DATASET_FORMATS = (N_QUADS, TRIG, JSON_LD)
RESULT_FORMATS = (JSON, XML, CSV, TSV)

ACCEPT_RDF = ", ".join([*(each.media_type for each in GRAPH_FORMATS), "text/html;q=0.2", "*/*;q=0.1"])
COMPRESSED_EXTENSIONS = ("gz", "bz2", "xz", "zst", "zstd")

# Files with these names come in several syntaxes, so only their content can tell.
_VAGUE_EXTENSIONS = ("rdf", "owl", "rdfs", "xml", "json")
_VAGUE_MEDIA_TYPES = (
    *("", "*/*", "text/plain", "application/octet-stream", "application/x-www-form-urlencoded"),
    *("application/xml", "text/xml", "application/json", "application/owl+xml"),
    *("application/gzip", "application/x-gzip", "application/x-bzip2", "application/x-xz"),
    *("application/zstd", "application/zip", "application/x-zip-compressed", "application/x-tar"),
    *("application/x-gtar", "application/x-compressed-tar"),
)


def by_name(
    name: str, among: Sequence[Format] = (*RESULT_FORMATS, ARROW, SPREADSHEET, HTML, *GRAPH_FORMATS)
) -> Format:
    """The format with this name (`turtle`, `JSON-LD`), extension (`ttl`) or media type."""
    plain = "".join(filter(str.isalnum, name.lower()))
    for format in among:
        if plain in (format.name, *format.extensions) or by_media_type(name, [format]):
            return format
    raise BadInput(f"{name!r} is not one of the formats {', '.join(format.name for format in among)}")


def by_media_type(content_type: str, among: Sequence[Format] = GRAPH_FORMATS) -> Format | None:
    essence = _essence(content_type)
    return next((each for each in among if essence in (each.media_type, *each.other_media_types)), None)


def for_upload(content_type: str) -> Format | None:
    """The format of a body of this type, or None if its content must tell."""
    format = by_media_type(content_type, DOCUMENT_FORMATS)
    if format is None and _essence(content_type) not in _VAGUE_MEDIA_TYPES:
        known = ", ".join(each.media_type for each in DOCUMENT_FORMATS)
        raise UnsupportedMedia(f"Atlas does not read {_essence(content_type)!r}; it reads {known}")
    return format


def for_file(name: str) -> Format | None:
    """The format of a file with this name, or None if its content must tell."""
    extension = _extension(name)
    if extension in _VAGUE_EXTENSIONS:
        return None
    return next((format for format in DOCUMENT_FORMATS if extension in format.extensions), None)


def for_download(content_type: str, name: str) -> Format | None:
    """A reply's format. HTML at the address of an RDF file is not believed: it is mostly an error page."""
    stated = by_media_type(content_type) or for_file(name)
    return stated if stated or is_document(name) else by_media_type(content_type, [HTML])


def is_document(name: str) -> bool:
    """Whether a file with this name is taken for RDF when its folder is published."""
    return any(_extension(name) in format.extensions for format in GRAPH_FORMATS)


def may_be_other_data(name: str) -> bool:
    """Whether files with such a name mostly hold something other than RDF."""
    return _extension(name) in ("json", "xml")


def _essence(content_type: str) -> str:
    return content_type.partition(";")[0].strip().lower()


def _extension(name: str) -> str:
    parts = name.lower().split(".")[1:]
    while parts and parts[-1] in COMPRESSED_EXTENSIONS:
        parts.pop()
    return parts[-1] if parts else ""
