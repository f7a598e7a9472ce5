"""Where the statements of Turtle and TriG end, found without parsing them."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

from atlas.errors import LimitExceeded
from atlas.limits import KB, MB, format_size
from atlas.rdf.reading.checking import FALSE_SCHEME, PARSER_BUFFER

MAX_STATEMENT_SIZE = 256 * MB
_FAR = 32 * MB

SPACE = rb"(?:\s|#[^\r\n]*+)*+"
_SHORT_STRING = rb""""(?:[^"\\\r\n]++|\\.)*+"|'(?:[^'\\\r\n]++|\\.)*+'"""
_LONG_STRING = rb'"""(?:[^"\\]++|\\[\s\S]|"(?!""))*+"""' + rb"|'''(?:[^'\\]++|\\[\s\S]|'(?!''))*+'''"
_UNCLOSED_STRING = rb"""["'](?:[^\r\n]*[^\s.}])?"""
_IRI = rb"<[^<>\r\n]*+>|<(?:[^\s<>]*[^\s<>.])?"
# `:St. Louis` and `:Inc. ;` are faulty names, and to end a statement within them would store half of one.
_FULL_STOP = (
    rb"(?:(?<=\s)\.(?!\d)|\.(?=[ \t]*+(?:[\r\n#<\[@{}]|\Z)|[ \t]++(?:[\w-]*+:|(?i:graph|prefix|base)\s))"
    rb"(?!%b[;,.\])]))" % SPACE
)
_SPARQL_DIRECTIVE = re.compile(
    rb"%b(?i:prefix\s%b[^\s:]*+:|base)%b<[^<>\r\n]*+>()" % (SPACE, SPACE, SPACE),
)


def _statement(*tokens: bytes) -> re.Pattern[bytes]:
    end = _FULL_STOP + rb"|\{(?!\|)|(?<!\|)\}"
    common = rb"""[^"'<#.{}\\]++""", *tokens, _SHORT_STRING, _UNCLOSED_STRING, _IRI, rb"\\."
    return re.compile(rb"(?:%b|(?!%b)[\s\S])*+(%b|\Z)" % (b"|".join(common), end, end))


_SOUND = _statement(rb"#[^\r\n]*+", _LONG_STRING)
# In faulty text, `#` and `'` within a word are part of it. A long string that is followed by what cannot
# follow a literal has lost its end, and reaches to the first quote that ends a line.
_FAULTY = _statement(
    rb"(?<![\w/])#[^\r\n]*+|#|(?<=\w)'",
    rb"(?:%b)(?=%b[@^;,.\])}])" % (_LONG_STRING, SPACE),
    rb"""(?:\"\"\"|''')(?![ \t]*+[@^;,.])(?:(?!\"\"\"|''')[\s\S]){0,100000}?["']{1,2}+"""
    rb"(?=[^\s\"']*?[ \t]*+[;,.][ \t]*+[\r\n])",
)
_WELL_DELIMITED = re.compile(
    rb"""(?:[^"'<#\\]++|\\[_~.!$&'()*+,;=/?#@%%-]|#[^\r\n]*+|%b|%b|<<|<=|<(?!%b)[^<>\r\n]*+>)*+"""
    % (_LONG_STRING, _SHORT_STRING, FALSE_SCHEME.pattern.encode())
)
_AFTER_A_LITERAL = re.compile(rb"(?:[@^][^\s\"']*?)?[ \t]*+[;,.\]][ \t]*+(?:[\r\n]|\Z)")


class Stretch(NamedTuple):
    """A statement or a directive, with the space before it. A brace ends it too."""

    end: int
    mark: bytes  # its last character: `.`, `{` or `}`. Empty after PREFIX and BASE, and where the text ends


class StatementText:
    """A window on a document's text. Offsets count from the start of the first statement not yet taken."""

    def __init__(self, blocks: Iterator[bytes], line: int) -> None:
        self.line = line
        self._blocks = blocks
        self._text = b""
        self._start = 0
        self._ended = False

    def __getitem__(self, part: slice) -> bytes:
        return self._text[self._start + (part.start or 0) : self._start + part.stop]

    def take(self, length: int) -> None:
        self.line += line_breaks(self[:length])
        self._start += length

    def follows(self, pattern: re.Pattern[bytes], offset: int) -> bool:
        return pattern.match(self._text, self._start + offset) is not None

    def stretch(self, offset: int, *, faulty: bool = False) -> Stretch:
        """The stretch that begins at `offset`. It is empty where the text has ended."""
        pattern = _FAULTY if faulty else _SOUND
        while True:
            start = self._start + offset
            found = _SPARQL_DIRECTIVE.match(self._text, start) or pattern.match(self._text, start)
            assert found
            # No token that the parser can hold is cut by the end of the window.
            if self._ended or found.end() + PARSER_BUFFER < len(self._text):
                return Stretch(found.end() - self._start, found[1])
            self._widen()

    def stray_long_quotes(self, offset: int) -> int | None:
        """Where the next triple quotes end, if they close a string that nothing after `offset` opens."""
        start = self._start + offset
        places = [self._text.find(quotes, start, start + 50 * KB) for quotes in (b'"""', b"'''")]
        end = min((place + 3 for place in places if place >= 0), default=None)
        return end - self._start if end and _AFTER_A_LITERAL.match(self._text, end) else None

    def next_brace(self, offset: int) -> Stretch | None:
        """The next stretch that ends at a brace, or else the last of the text. None if that is far off."""
        found = Stretch(offset, b".")
        while found.mark not in (b"{", b"}"):
            if found.end - offset > _FAR:
                return None
            start, found = found.end, self.stretch(found.end, faulty=True)
            if found.end == start:
                break
        return found

    def _widen(self) -> None:
        parts = [self._text[self._start :]]
        if len(parts[0]) > MAX_STATEMENT_SIZE:
            raise LimitExceeded(
                f"a lenient reading holds a statement in memory, and this one is longer than "
                f"{format_size(MAX_STATEMENT_SIZE)}",
                line=self.line,
            )
        wanted = max(2 * PARSER_BUFFER, len(parts[0]))
        for block in self._blocks:
            parts.append(block)
            if (wanted := wanted - len(block)) <= 0:
                break
        else:
            self._ended = True
        self._text, self._start = b"".join(parts), 0


def is_well_delimited(text: bytes) -> bool:
    """Whether each string and IRI ends where it should, and no scheme or escape in a name is damaged."""
    return _WELL_DELIMITED.fullmatch(text) is not None


def space_before(text: bytes) -> int:
    """How much white space and comment the text begins with."""
    found = re.match(SPACE, text)
    return found.end() if found else 0


def line_breaks(text: bytes) -> int:
    return text.count(b"\n") + (b"\r" in text and text.count(b"\r") - text.count(b"\r\n"))
