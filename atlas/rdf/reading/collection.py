"""Which `.json` and `.xml` files of a folder or an archive hold something other than RDF."""

from __future__ import annotations

from pathlib import Path

from atlas.errors import BadInput, UnsupportedMedia
from atlas.rdf.formats import JSON_LD, RDF_XML
from atlas.rdf.reading.decoding import as_utf8
from atlas.rdf.reading.options import ReadOptions
from atlas.rdf.reading.other_data import HEAD_SIZE, has_json_ld_key, other_file, other_xml_file
from atlas.rdf.reading.sniffing import apparent_format
from atlas.rdf.reading.unpacking import peek, unpacked


def other_content(file: Path, options: ReadOptions) -> str | None:
    """What the file is. None if it may be RDF, so that a damaged document is refused, and not left out."""
    try:
        head, blocks = peek(as_utf8(unpacked(file, options), options.encoding), HEAD_SIZE)
        format = apparent_format(head)
        if format is RDF_XML:
            return other_xml_file(head)
        if format is not JSON_LD and not head.lstrip().startswith((b"{", b"[", b"/")):
            return None
        if what := other_file(head):
            return what
        text = b""
        for block in blocks:
            if has_json_ld_key(text := text[-1_000:] + block):
                return None
    except (BadInput, UnsupportedMedia):
        return None
    return "JSON but not JSON-LD"
