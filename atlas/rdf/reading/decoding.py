"""Text in any encoding to checked UTF-8, which is all that the parsers read."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain

import numpy as np

from atlas.errors import BadDocument, UnsupportedMedia
from atlas.limits import KB
from atlas.rdf.reading.other_data import is_page
from atlas.rdf.reading.unpacking import peek

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_WIDE = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_UNMARKED = {rb"[^\0]\0[^\0]\0": "utf-16-le", rb"\0[^\0]\0[^\0]": "utf-16-be"}
# Python has these codecs too, and the first two take quadratic time.
_NOT_CHARSETS = ("punycode", "idna", "unicode-escape", "raw-unicode-escape")
_XML_DECLARATION = re.compile(rb"""\s*<\?xml[^>]*?encoding\s*=\s*["']([\w.:-]+)["']""")
_HTML_DECLARATION = re.compile(rb"""\s*<(?s:.*?)<meta\s[^>]*?charset\s*=\s*["']?([\w.:-]+)""", re.IGNORECASE)


def as_utf8(blocks: Iterator[bytes], stated: str | None) -> Iterator[bytes]:
    head, blocks = peek(blocks, KB)
    encoding, mark = _encoding(head, stated)
    blocks = chain([next(blocks, b"").removeprefix(mark)], filter(None, blocks), [b""])
    decoder = codecs.getincrementaldecoder(encoding)()
    line = 1
    for number, block in enumerate(blocks):
        if encoding != "utf-8" or not block.isascii() or decoder.getstate()[0]:
            try:
                block = decoder.decode(block, final=number > 0 and not block).encode()
            except UnicodeError as error:
                raise _undecodable(error, encoding, line) from None
        line += count(block, b"\n")
        yield block


def count(block: bytes, byte: bytes) -> int:
    """How often a byte occurs. It is several times as fast as `bytes.count`."""
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == byte[0]))


def _encoding(head: bytes, stated: str | None) -> tuple[str, bytes]:
    """The encoding and its byte order mark. What the bytes show outranks what is said about them."""
    for encoding in ("utf-8", *_WIDE):
        if head.startswith(mark := "\ufeff".encode(encoding)):
            return encoding, mark
    for pattern, encoding in _UNMARKED.items():
        if re.match(pattern, head):
            return encoding, b""
    if stated:
        return _known(stated), b""
    in_page = _HTML_DECLARATION.match(head[: 4 * KB]) if is_page(head) else None
    if declared := _XML_DECLARATION.match(head) or in_page:
        encoding = _known(declared[1].decode())
        if declared is in_page and encoding in ("iso8859-1", "ascii"):  # as HTML lays down
            return "cp1252", b""
        # A declaration that could be read as ASCII is not in UTF-16, whatever it says.
        if not encoding.startswith(("utf-16", "utf-32")):
            return encoding, b""
    return "utf-8", b""


def _known(name: str) -> str:
    with suppress(LookupError, ValueError):
        "a".encode(name)  # also refuses codecs that are not for text, such as zlib
        if (encoding := codecs.lookup(name).name) not in _NOT_CHARSETS:
            return encoding
    raise UnsupportedMedia(f"{name[:40]!r} is not a known character encoding")


def _undecodable(error: UnicodeError, encoding: str, line: int) -> BadDocument:
    if not isinstance(error, UnicodeDecodeError):
        return BadDocument(f"the text is not {encoding}: {error}")
    line += error.object[: error.start].decode(encoding, "replace").count("\n")
    cause = "in a legacy code page such as windows-1252" if encoding == "utf-8" else "in another encoding"
    return BadDocument(
        f"byte 0x{error.object[error.start]:02X} is not {encoding.upper()}; the text is probably {cause}, "
        "so name its encoding with --encoding or the charset parameter",
        line=line,
    )
