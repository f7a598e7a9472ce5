"""Refusing triple terms that are nested too deeply, before they can overflow the parser's stack."""

from __future__ import annotations

import re
from collections.abc import Iterator

from atlas.errors import LimitExceeded
from atlas.limits import format_size
from atlas.rdf.reading.checking import PARSER_BUFFER
from atlas.rdf.terms import MAX_TRIPLE_DEPTH

_OPENING = b"<<("
# Only the innermost term can be a literal, so no string lies between one opening and the next.
_LEVEL = rb"""<<\((?:[^<>"'#\\]++|#[^\r\n]*+|<(?!<)[^>]*+>|\\.)*+"""
_TOO_DEEP = re.compile(rb"(?:%b){%d}" % (_LEVEL, MAX_TRIPLE_DEPTH + 1))
_UNFINISHED = re.compile(rb"(?:%b)++(?:<<|<(?!<)[^>]*+|\\)?\Z" % _LEVEL)


def too_deep(line: int | None = None) -> LimitExceeded:
    return LimitExceeded(f"a triple term is nested more than {MAX_TRIPLE_DEPTH} deep", line=line)


def nests_too_deeply(text: bytes) -> bool:
    return _OPENING in text and _TOO_DEEP.search(text) is not None


def within_depth(blocks: Iterator[bytes]) -> Iterator[bytes]:
    """Pass on the text of N-Quads, TriG or their kin."""
    carried = b""
    for block in blocks:
        # A search for one byte is many times as fast as one for three, and most blocks have no bracket.
        if _OPENING not in carried and b"(" not in block:
            carried = block[-2:]
        elif nests_too_deeply(text := carried + block):
            raise too_deep()
        elif _OPENING in text and (unfinished := _UNFINISHED.search(text)):
            if len(carried := unfinished[0]) > PARSER_BUFFER:
                raise LimitExceeded(f"a triple term is written over more than {format_size(PARSER_BUFFER)}")
        else:
            carried = block[-2:]
        yield block
