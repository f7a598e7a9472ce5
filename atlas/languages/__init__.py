"""Parsers from the text of a query or an update to the algebra, in a package for each language.

The grammars are in `grammar/` at the top of the repository, and Lark builds the parsers from them.

Invariant: a parser reads no stored data, and no parse tree leaves this package. Start reading at
`parse_query` below, and then at `sparql/`.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Protocol, TypeVar

from atlas.algebra.query import Query
from atlas.algebra.update import Update
from atlas.errors import BadInput, BadQuery
from atlas.languages import mashql, rql, rul, sparql, tpql
from atlas.languages.detection import is_query, is_update, query_languages, update_languages
from atlas.limits import KB, Limits
from atlas.rdf.terms import DEFAULT_BASE

_Parsed = TypeVar("_Parsed", covariant=True)


class _Parser(Protocol[_Parsed]):
    def __call__(self, text: str, *, base: str, max_nesting: int) -> _Parsed: ...


_QUERY_PARSERS: dict[str, _Parser[Query]] = {
    "rql": rql.parse_query,
    "tpql": tpql.parse_query,
    "sparql": sparql.parse_query,
    "mashql": mashql.parse_query,
}
_UPDATE_PARSERS: dict[str, _Parser[Update]] = {"rul": rul.parse_update, "sparql": sparql.parse_update}

_MAX_NESTING = Limits().max_nesting
_LONGEST_CACHED = 4 * KB


def parse_query(
    text: str, lang: str | None = None, *, base: str = DEFAULT_BASE, max_nesting: int = _MAX_NESTING
) -> Query:
    """The algebra of a query. With no `lang`, a text that fits none gets the error of the likeliest."""
    parse = _cached_query if len(text) <= _LONGEST_CACHED else _query
    try:
        return parse(text, lang, base, max_nesting)
    except BadQuery as error:
        if is_update(text):
            error.detail = "this is an update, and it was sent as a query"
        elif not text.strip():
            error.detail = "the query is empty"
        raise


def parse_update(
    text: str, lang: str | None = None, *, base: str = DEFAULT_BASE, max_nesting: int = _MAX_NESTING
) -> Update:
    """The algebra of an update. Updates seldom repeat, so none is cached."""
    languages = (lang,) if lang else update_languages(text)
    try:
        return _first_to_fit(text, languages, _UPDATE_PARSERS, base, max_nesting)
    except BadQuery as error:
        if is_query(text):
            error.detail = "this is a query, and it was sent as an update"
        raise


def _query(text: str, lang: str | None, base: str, max_nesting: int) -> Query:
    return _first_to_fit(text, (lang,) if lang else query_languages(text), _QUERY_PARSERS, base, max_nesting)


_cached_query = lru_cache(maxsize=1024)(_query)


def _first_to_fit(
    text: str,
    languages: tuple[str, ...],
    parsers: Mapping[str, _Parser[_Parsed]],
    base: str,
    max_nesting: int,
) -> _Parsed:
    likeliest, *others = languages
    if likeliest not in parsers:
        raise BadInput(f"lang must be one of {', '.join(parsers)}, not {likeliest[:40]!r}")
    try:
        return parsers[likeliest](text, base=base, max_nesting=max_nesting)
    except BadQuery:
        for language in others:
            with suppress(BadQuery):
                return parsers[language](text, base=base, max_nesting=max_nesting)
        raise
