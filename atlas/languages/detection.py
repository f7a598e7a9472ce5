"""Which language a text is in, likeliest first. The first word after the prologue nearly always decides."""

from __future__ import annotations

import re

_GAP = r"(?:[\s\ufeff]|#[^\n\r]*+)*+"
_VERSION = rf"""version{_GAP}(?:"[^"\n]*+"|'[^'\n]*+')"""
_OPENING = re.compile(
    rf"{_GAP}(?P<prologue>(?:(?:prefix{_GAP}[^\s:<]*+:|base){_GAP}<[^<>\s]*+>{_GAP}|{_VERSION}{_GAP})*+)"
    rf"(?P<word>[\w:-]*+){_GAP}(?:(?:distinct|reduced)\b{_GAP})?(?P<next>data\b|where\b|.?)",
    re.IGNORECASE,
)
_QUOTED = re.compile(r""""[^"\n]*+"|'[^'\n]*+'|<[^<>\s]*+>|&[^\s,)]++|#[^\n\r]*+""")
_SPARQL_SIGN = re.compile(r"\?\w|\bwhere\s*+\{|\*\s*+\{|\bas\s++\$|\bprefix\b", re.IGNORECASE)
# RQL can open with a brace too, but never with a string after it.
_MASHQL_OPENING = re.compile(r"""\ufeff?\s*\{\s*["'“}]""")
_TPQL_HEAD = re.compile(r"\?\w++\s*+:\s*+\(")

_SPARQL_QUERY_WORDS = frozenset({"ask", "construct", "describe"})
_SPARQL_UPDATE_WORDS = frozenset({"load", "clear", "drop", "create", "add", "move", "copy", "with"})
_RUL_WORDS = frozenset({"insert", "delete", "replace", "modify"})


def query_languages(text: str) -> tuple[str, ...]:
    if is_mashql(text):
        return ("mashql",)
    prologue, word, following = _opening(text)
    if not word and following == "?":
        return ("tpql",)
    if (word == "select" and following == "?") or (
        prologue and (word == "select" or word in _SPARQL_QUERY_WORDS)
    ):
        return ("sparql",)
    bare = _QUOTED.sub(" ", text)
    if _TPQL_HEAD.search(bare) or (not word and following == "(" and "(?" in bare):
        return "tpql", "sparql", "rql"
    if prologue or word in _SPARQL_QUERY_WORDS or _SPARQL_SIGN.search(bare):
        return "sparql", "rql"
    return "rql", "sparql"


def is_mashql(text: str, lang: str | None = None) -> bool:
    return lang == "mashql" if lang else bool(_MASHQL_OPENING.match(text))


def update_languages(text: str) -> tuple[str, ...]:
    prologue, word, following = _opening(text)
    if prologue or word in _SPARQL_UPDATE_WORDS or following in ("data", "where", "{") or not word:
        return "sparql", "rul"
    return "rul", "sparql"


def is_update(text: str) -> bool:
    word = _opening(text)[1]
    return word in _RUL_WORDS or word in _SPARQL_UPDATE_WORDS


def is_query(text: str) -> bool:
    _, word, following = _opening(text)
    return word == "select" or word in _SPARQL_QUERY_WORDS or (not word and following == "?")


def _opening(text: str) -> tuple[bool, str, str]:
    found = _OPENING.match(text)
    assert found, "every part is optional"
    return bool(found["prologue"]), found["word"].lower(), found["next"].lower()
