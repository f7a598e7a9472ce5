"""Loads the grammars, and turns Lark's errors into messages that say where and why."""

from __future__ import annotations

import contextlib
import hashlib
import os
import re
import sys
import threading
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import lark
from lark import Lark, Token, UnexpectedCharacters, UnexpectedToken
from lark.lexer import PatternStr
from lark.parsers.lalr_interactive_parser import InteractiveParser

from atlas.errors import BadQuery, LimitExceeded
from atlas.limits import checkpoint

_PACKAGE = Path(__file__).parents[1]
_GRAMMARS = _PACKAGE / "grammar" if (_PACKAGE / "grammar").is_dir() else _PACKAGE.parent / "grammar"
# Parse tables are pickles, so they lie where only those who could change our byte code can write.
_TABLES = Path(__file__).parent / "__pycache__"

_OPENING, _CLOSING = frozenset([*"([{", "<<", "<<(", "{|"]), frozenset([*")]}", ">>", ")>>", "|}"])
_CURLY_QUOTES = "“”„‟‘’‚‛«»"
SURROGATE = re.compile("[\ud800-\udfff]")
# A text this long is parsed under its request's deadline and memory limit.
_CHECKED_FROM = 5_000
_TOKENS_A_CHECK, _BYTES_A_TOKEN = 500, 500
_EXCERPT_WIDTH = 160
_MAX_EXPECTED = 14
_WORDS = {
    "$END": "the end of the text",
    "IRIREF": "an IRI",
    "PREFIXED_NAME": "a prefixed name",
    "STRING": "a string",
    "LANGUAGE_TAG": "a language tag",
    "NUMBER": "a number",
}


class Grammar:
    """The LALR parser for `grammar/<name>.lark`, built when it is first used.

    `words` says in plain words what a terminal is; terminals with the same words are listed once.
    `options` go to Lark. A `transformer` among them runs during the parse, in any thread.
    """

    def __init__(
        self, name: str, starts: Iterable[str], words: Mapping[str, str] | None = None, **options: Any
    ) -> None:
        self._path = _GRAMMARS / f"{name}.lark"
        self._words = {**_WORDS, **(words or {})}
        self._options = {"parser": "lalr", "start": list(starts), **options}
        self._lock = threading.Lock()
        self._lark: Lark | None = None

    def load(self) -> Lark:
        with self._lock:
            if self._lark is None:
                self._lark = _load(self._path, self._options)
            return self._lark

    def parse(self, text: str, start: str, max_nesting: int) -> Any:
        """The tree, or what the transformer made of it."""
        parser: Any = self.load().parse_interactive(text, start)
        with reporting(text):
            if not text.isascii() and (half := SURROGATE.search(text)):
                raise _at_offset(
                    text, half.start(), f"{_show(half[0])} is not a character; is the text UTF-8?"
                )
            try:
                if len(text) < _CHECKED_FROM and sum(map(text.count, ("(", "{", "[", "<<"))) <= max_nesting:
                    return parser.resume_parse()
                return parser.feed_eof(_feed(parser, max_nesting))
            except (UnexpectedToken, UnexpectedCharacters) as error:
                raise self._explain(error, parser, text) from None

    def _explain(self, error: UnexpectedToken | UnexpectedCharacters, parser: Any, text: str) -> BadQuery:
        expected = self._list(parser.accepts())
        if isinstance(error, UnexpectedToken) and error.token.type == "$END":
            return _at_offset(text, len(text.rstrip()), f"expected {expected}, but the text ends")
        offset = error.pos_in_stream or 0
        found = str(error.token) if isinstance(error, UnexpectedToken) else text[offset]
        if found in _CURLY_QUOTES:
            return _at_offset(text, offset, f'{found} is a curly quote; write strings in straight ones (")')
        if found in ('"', "'"):
            return _at_offset(text, offset, f"the string that starts here has no closing {found} on its line")
        return _at_offset(text, offset, f"expected {expected}, but found {_show(found)}")

    def _list(self, terminals: Iterable[str]) -> str:
        """Kinds of thing first, then signs, then keywords."""
        words = sorted(
            {self._describe(name) for name in terminals},
            key=lambda word: (word.isupper(), word[0] == "'", word),
        )
        if len(words) > _MAX_EXPECTED:
            return f"{', '.join(words[:_MAX_EXPECTED])} or the like"
        return " or ".join(filter(None, (", ".join(words[:-1]), *words[-1:])))

    def _describe(self, terminal: str) -> str:
        if terminal in self._words:
            return self._words[terminal]
        pattern = self.load().get_terminal(terminal).pattern
        if isinstance(pattern, PatternStr):
            return pattern.value.upper() if pattern.value[0].isalpha() else f"'{pattern.value}'"
        return terminal.strip("_").replace("_", " ")


def error_at(token: Token, detail: str) -> BadQuery:
    """An error in text that parses. Raise it inside `reporting`, which adds the excerpt."""
    return BadQuery(detail, line=token.line, column=token.column)


def too_deep(max_nesting: int, token: Token | None = None) -> LimitExceeded:
    detail = f"the text is nested more than {max_nesting} deep (--max-nesting)"
    if token is None:
        return LimitExceeded(detail)
    return LimitExceeded(detail, line=token.line, column=token.column)


@contextlib.contextmanager
def reporting(text: str) -> Iterator[None]:
    """Gives errors about `text` their excerpt."""
    try:
        yield
    except RecursionError:
        raise LimitExceeded("the text is nested too deeply to compile (see --max-nesting)") from None
    except (BadQuery, LimitExceeded) as error:
        if error.line is not None and error.excerpt is None:
            error.excerpt = excerpt(text.split("\n", error.line)[error.line - 1], 0, error.column or 1)
        raise


def excerpt(text: str, line_start: int, column: int) -> str:
    """The line, or the part of a long one round the column."""
    skipped = 0 if column <= _EXCERPT_WIDTH else column - _EXCERPT_WIDTH // 2
    part = text[line_start + skipped : line_start + skipped + _EXCERPT_WIDTH]
    return ("…" if skipped else "") + SURROGATE.sub("\ufffd", part.partition("\n")[0].rstrip("\r"))


def _feed(parser: InteractiveParser, max_nesting: int) -> Token | None:
    depth, token = 0, None
    for count, token in enumerate(parser.iter_parse()):
        if not count % _TOKENS_A_CHECK:
            checkpoint(count * _BYTES_A_TOKEN, "parsing the text")
        if token.value in _OPENING:
            depth += 1
            if depth > max_nesting:
                raise too_deep(max_nesting, token)
        elif token.value in _CLOSING:
            depth -= 1
    return token


def _at_offset(text: str, offset: int, detail: str) -> BadQuery:
    return BadQuery(detail, line=text.count("\n", 0, offset) + 1, column=offset - text.rfind("\n", 0, offset))


def _show(found: str) -> str:
    if len(found) == 1 and not found.isprintable():
        return f"U+{ord(found):04X} {unicodedata.name(found, '')}".rstrip()
    return repr(found if len(found) <= 40 else found[:40] + "…")


def _load(path: Path, options: dict[str, Any]) -> Lark:
    def build(cache: Path | None) -> Lark:
        return Lark.open(str(path), cache=str(cache) if cache else False, **options)

    sources = b"".join(file.read_bytes() for file in sorted(_GRAMMARS.glob("*.lark")))
    plain = sorted((key, value) for key, value in options.items() if isinstance(value, str | bool | list))
    digest = hashlib.sha256(sources + f"{path}{plain}{lark.__version__}".encode()).hexdigest()[:16]
    table = _TABLES / f"{path.stem}.{sys.implementation.cache_tag}.{digest}.lalr"
    # Nodes start side by side, so a table appears under its name only when it is whole.
    draft = table.with_suffix(f".{os.getpid()}")
    try:
        if table.exists():
            return build(table)
        _TABLES.mkdir(exist_ok=True)
        draft.touch()  # Lark would log a traceback for a folder that it cannot write to
        draft.unlink()
        parser = build(draft)
    except OSError:
        return build(None)
    with contextlib.suppress(OSError):
        draft.replace(table)
    return parser
