"""XPath's regular expressions and TPQL's LIKE, translated for Polars' engine. `matching` runs them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise

import polars as pl

from atlas.engine.expressions import matching, quick_patterns
from atlas.limits import Budget

FUNCTIONS = frozenset({"REGEX", "REPLACE", "LIKE"})
_MAX_QUICK_SETTINGS = 500

_NAME_START = (
    r":A-Z_a-z\xC0-\xD6\xD8-\xF6\xF8-\u02FF\u0370-\u037D\u037F-\u1FFF\u200C\u200D\u2070-\u218F"
    r"\u2C00-\u2FEF\u3001-\uD7FF\uF900-\uFDCF\uFDF0-\uFFFD\U00010000-\U000EFFFF"
)
_NAME = _NAME_START + r"\-.0-9\xB7\u0300-\u036F\u203F\u2040"
_ESCAPES = {
    r"\s": r"[\x20\t\n\r]",
    r"\S": r"[^\x20\t\n\r]",
    r"\i": f"[{_NAME_START}]",
    r"\I": f"[^{_NAME_START}]",
    r"\c": f"[{_NAME}]",
    r"\C": f"[^{_NAME}]",
    r"\<": "<",
    r"\>": ">",
}
# In a class, &&, ~~ and || are set operations to the engines but plain characters to XPath.
_IN_CLASS = {"&": r"\&", "~": r"\~", "|": r"\|", "[": r"\["}
_TOKEN = re.compile(r"\\[pP]\{[^}]{0,64}\}|\\.|-\[|.", re.DOTALL)
# A token, or its translation, that opens a class or stands for one.
_CLASS = re.compile(r"[\]-]*\[|\\[dDwWsSiIcCpP]")
_REPLACEMENT_TOKEN = re.compile(r"\\[\\$]|\$[0-9]{1,9}|.", re.DOTALL)
_SPECIAL = re.compile(r"[\\.+*?()|\[\]{}^$#&~-]")


def _quoted(text: str) -> str:
    return _SPECIAL.sub(r"\\\g<0>", text)


@lru_cache(512)
def _block(name: str) -> str | None:
    """The range of characters in a Unicode block, which the engine does not know by name."""
    import regex

    # Blocks begin and end at multiples of 16. Surrogates are in no text.
    samples = "".join(map(chr, (*range(0, 0xD800, 16), *range(0xE000, 0x110000, 16))))
    try:
        found = regex.search(rf"\p{{Block={regex.escape(name.replace('-', ''))}}}+", samples)
    except regex.error:
        return None
    return rf"\U{ord(found[0][0]):08X}-\U{ord(found[0][-1]) + 15:08X}" if found else None


def for_test(function: str, pattern: str, flags: str = "") -> str | None:
    """The pattern of a REGEX or a LIKE, in the engine's syntax."""
    if function == "REGEX":
        return _translate(pattern, flags)
    return r"(?is)\A" + ".*".join(map(_quoted, pattern.split("*"))) + r"\z"


def _translate(pattern: str, flags: str) -> str | None:
    """An XPath pattern in the engine's syntax; None if a flag is unknown."""
    if not set(flags) <= set("smixq"):
        return None
    modes = "".join(flag for flag in "smi" if flag in flags)
    parts = [f"(?{modes})" if modes else ""]
    if "q" in flags:
        return parts[0] + _quoted(pattern)
    depth = 0
    for token, following in pairwise([*_TOKEN.findall(pattern), ""]):
        if token in _ESCAPES:
            parts.append(_ESCAPES[token])
        elif token[1:5] in ("p{Is", "P{Is") and (block := _block(token[5:-1])):
            parts.append(f"[{block}]" if token[1] == "p" else f"[^{block}]")
        elif token == "-[" and depth:
            # XPath negates before it subtracts and the engine after, so each side gets its own brackets.
            parts.append("]--[[")
            depth += 1
        elif token in ("[", "-[") and not depth:
            parts.append(token + "[")
            depth = 1
        elif token == "]" and depth:
            depth -= 1
            parts.append("]" if parts[-1] in ("]", "]]") else "]]")
        elif token == "-" and depth:
            parts.append("-" if _makes_range(parts, following) else r"\-")
        elif depth:
            parts.append(_IN_CLASS.get(token, token))
        elif token == "." and "s" not in flags:
            parts.append(r"[^\n\r]")
        elif not ("x" in flags and token in " \t\n\r"):
            parts.append(token)
    return "".join(parts)


def _makes_range(parts: Sequence[str], following: str) -> bool:
    """Whether a hyphen in a class joins two characters, of which the first is in no range yet.

    Any other must be escaped, or the engines would refuse it, or take `--` for a set operation.
    """
    before, last = parts[-2:]
    follows_negation = last == "^" and before.endswith("[[")
    return not (follows_negation or "-" in (before, last) or _CLASS.match(last) or _CLASS.match(following))


def search(texts: pl.Series, pattern: str | None, budget: Budget) -> pl.Series | None:
    """Whether each text has a match; None if the pattern is not valid."""
    return None if pattern is None else matching.run(texts, budget, "contains", pattern)


def replace(texts: pl.Series, pattern: str, replacement: str, flags: str, budget: Budget) -> pl.Series | None:
    """Each text with every match replaced; None if XPath calls the arguments an error."""
    translated = _translate(pattern, flags)
    matches_nothing = quick_patterns.search([""], translated) or search(pl.Series([""]), translated, budget)
    if translated is None or matches_nothing is None or matches_nothing[0]:
        return None
    template = _template(replacement, translated, flags)
    if template is None:
        return None
    size = int(texts.str.len_bytes().cast(pl.Int64).sum())
    if size * len(template) > budget.memory:
        counts = matching.run(texts, budget, "count_matches", translated)
        count = 0 if counts is None else int(counts.cast(pl.Int64).sum())
        budget.check_memory(
            size * (1 + template.count("${")) + count * len(template), "the result of REPLACE"
        )
    # The group stops Polars from taking a plain pattern's template for plain text too.
    return matching.run(texts, budget, "replace_all", f"(?:{translated})", template)


def quickly(function: str, texts: Sequence[str], settings: tuple[str, ...]) -> Sequence[str | bool] | None:
    """The results of a REGEX, LIKE or REPLACE, if `quick_patterns` can give them."""
    if sum(map(len, settings)) > _MAX_QUICK_SETTINGS:
        return None
    pattern, template = _prepared(function, settings)
    if function != "REPLACE":
        return quick_patterns.search(texts, pattern)
    return None if pattern is None or template is None else quick_patterns.replace(texts, pattern, template)


@lru_cache(1_024)
def _prepared(function: str, settings: tuple[str, ...]) -> tuple[str | None, str | None]:
    if function != "REPLACE":
        return for_test(function, *settings), None
    pattern, replacement, flags = settings[0], settings[1], "".join(settings[2:])
    translated = _translate(pattern, flags)
    return translated, translated and _template(replacement, translated, flags)


def _template(replacement: str, pattern: str, flags: str) -> str | None:
    if "q" in flags:
        return replacement.replace("$", "$$")
    groups = max(len(re.findall(r"\((?!\?)", re.sub(r"\\.|\[[^\]]*\]", "", pattern))), 9)
    parts = []
    for token in _REPLACEMENT_TOKEN.findall(replacement):
        if token in ("\\", "$"):
            return None
        if token[0] == "$":
            end = len(token)
            while int(token[1:end]) > groups:  # digits past the last group's number are text
                end -= 1
            parts.append(f"${{{int(token[1:end])}}}{token[end:]}")
        else:
            parts.append({r"\$": "$$", r"\\": "\\"}.get(token, token))
    return "".join(parts)
