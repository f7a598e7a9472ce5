"""Regular expressions on a few short texts, for which a call to Polars costs far more than the search.

They run on the `regex` package, which backtracks, so it is given only milliseconds. It takes only ASCII
texts and plain patterns, on which the two engines agree. Each
function gives None for whatever it leaves to Polars.
"""

from __future__ import annotations

import re
import time
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, TypeVar

import polars as pl

from atlas.engine.expressions.matching import for_ascii

if TYPE_CHECKING:
    import regex

T = TypeVar("T")

_MAX_TEXTS, _MAX_CHARACTERS, _MAX_PATTERN = 150, 20_000, 400
_SECONDS = 0.003
# In the syntax of Polars' engine. Escapes and groups are the common ones, and no repeat follows another.
_PLAIN = re.compile(
    r"(?:\(\?:)?(?:\(\?[si]+\))?"
    r"(?:\\[dDwWbnrtAz]|\\x20|\\[^0-9A-Za-z<>]|\(\?:|\((?!\?)|(?:[*+?]|\{[0-9](?:,[0-9]?)?\})\??+(?![*+?{])"
    r"|\[(?!:)|-(?!-)|[^\\(*+?{}\[-])*+"
)


class _EmptyMatch(Exception):
    """A replacement met an empty match, after which the two engines go on at different places."""


def search(texts: Sequence[str], pattern: str | None) -> list[bool] | None:
    if pattern is None or (compiled := _for(texts, pattern)) is None:
        return None
    return _each(texts, lambda text, seconds: compiled.search(text, timeout=seconds) is not None)


def replace(texts: Sequence[str], pattern: str, template: str) -> list[str] | None:
    """Replace each match by a `template`, which has `${1}` for a group and `$$` for a dollar sign."""
    from atlas.engine.expressions.backtracking import replacer

    if len(template) > _MAX_PATTERN or (compiled := _for(texts, pattern)) is None or compiled.search(""):
        return None
    if len(template) * sum(map(len, texts)) > 50 * _MAX_CHARACTERS:
        return None
    filled = replacer(template, compiled.groups)

    def replacement(found: regex.Match[str]) -> str:
        if not found[0]:
            raise _EmptyMatch
        return filled(found)

    return _each(texts, lambda text, seconds: compiled.sub(replacement, text, timeout=seconds))


def _each(texts: Sequence[str], work: Callable[[str, float], T]) -> list[T] | None:
    results, end = [], time.perf_counter() + _SECONDS
    try:
        for text in texts:
            if time.perf_counter() > end:
                return None
            results.append(work(text, _SECONDS))
    except (TimeoutError, _EmptyMatch):
        return None
    return results


def _for(texts: Sequence[str], pattern: str) -> regex.Pattern[str] | None:
    if len(texts) > _MAX_TEXTS or len(pattern) > _MAX_PATTERN or sum(map(len, texts)) > _MAX_CHARACTERS:
        return None
    return _compiled(pattern) if all(map(str.isascii, texts)) else None


@lru_cache(maxsize=1_024)
def _compiled(pattern: str) -> regex.Pattern[str] | None:
    import regex

    from atlas.engine.expressions.backtracking import compiled

    # What a repeated group captures, and the size of nested counts, are left to Polars.
    if not pattern.isascii() or not _PLAIN.fullmatch(pattern) or re.search(r"\)[*+{]", pattern):
        return None
    try:
        # The engines disagree only on which classes and counts are valid. A dot was made a class.
        if re.search(r"[\[{]", pattern.replace(r"[^\n\r]", "")):
            pl.Series([""]).str.contains(for_ascii(pattern))
        return compiled(pattern)
    except (pl.exceptions.ComputeError, regex.error):
        return None
