"""What is searched for, and how that is written."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from atlas.engine.search.words import split_words
from atlas.errors import BadQuery, LimitExceeded
from atlas.overlay.messages import wire
from atlas.rdf.columns import Ids

_TOKEN = re.compile(r'[+-](?=[\w"(])|"(?:[^"\\]|\\.)*+"\*?|["()]|(?:[^\s"()\\]|\\.?)++', re.DOTALL)
_LONE_SIGN = re.compile(r'(?<![^\s"()])[+-](?=[\s)]|$)')  # as in `Dune - Part Two`, where it is no operator
_UNSUPPORTED = re.compile(r"(?<!\\)(?:[~^][\d.]*$|\*(?!$))")
_MAX_WORDS, _MAX_DEPTH = 256, 16


@wire
@dataclass(frozen=True, slots=True)
class Phrase:
    """One word, or several that must follow each other. With `is_prefix` the last may be unfinished."""

    words: Sequence[str]
    is_prefix: bool = False


@wire
@dataclass(frozen=True, slots=True)
class SearchGroup:
    """A text matches all the `required`, or with none of those any of the `optional`; and no `excluded`."""

    required: Sequence[SearchNode] = ()
    optional: Sequence[SearchNode] = ()
    excluded: Sequence[SearchNode] = ()


SearchNode: TypeAlias = Phrase | SearchGroup


@wire
@dataclass(frozen=True, slots=True)
class SearchQuestion:
    """Which statements are wanted. A field that is None does not narrow them."""

    words: SearchNode
    properties: Ids | None = None
    language: str | None = None
    subjects: Ids | None = None
    literals: Ids | None = None
    each_literal: bool = False  # otherwise a subject is given once, with its best literal
    limit: int | None = None


def phrases_in(node: SearchNode, is_excluded: bool = False) -> Iterator[tuple[Phrase, bool]]:
    """Each phrase in turn, and whether it is under a NOT."""
    if isinstance(node, Phrase):
        yield node, is_excluded
        return
    for part in (*node.required, *node.optional):
        yield from phrases_in(part, is_excluded)
    for part in node.excluded:
        yield from phrases_in(part, True)


def parse_search(text: str) -> SearchNode:
    """Read words, phrases and prefixes under AND, OR and NOT. Anything else raises `BadQuery`."""
    if len(tokens := _tokens(text)) > 3 * _MAX_WORDS:
        raise _too_long()
    parser = _SearchParser(text, tokens[::-1])
    node = parser.group(0)
    if parser.following():
        raise parser.fault("it has a ) that no ( opens")
    return _checked(node)


def lenient_search(text: str) -> SearchNode:
    """A text that is no valid search finds any of its words, unless that would find what it excludes."""
    try:
        return parse_search(text)
    except BadQuery:
        if {"NOT", "-"}.intersection(_tokens(text)[:-1]):
            raise
    return _checked(SearchGroup(optional=[Phrase([word]) for word in dict.fromkeys(split_words(text))]))


def _tokens(text: str) -> list[str]:
    return _TOKEN.findall(_LONE_SIGN.sub(" ", text))


def _checked(node: SearchNode) -> SearchNode:
    if sum(len(phrase.words) for phrase, _ in phrases_in(node)) > _MAX_WORDS:
        raise _too_long()
    return node


def _too_long() -> LimitExceeded:
    return LimitExceeded(f"a search can have {_MAX_WORDS} words at most")


class _SearchParser:
    """AND binds more tightly than OR, and a NOT that follows no AND applies to all that is beside it."""

    def __init__(self, text: str, tokens: list[str]) -> None:
        self._text = text
        self._left = tokens  # the next is last

    def fault(self, reason: str) -> BadQuery:
        return BadQuery(f"the search {self._text[:100]!r} cannot be read: {reason}")

    def following(self) -> str:
        return self._left[-1] if self._left else ""

    def group(self, depth: int) -> SearchNode:
        if depth > _MAX_DEPTH:
            raise self.fault(f"its brackets are nested more than {_MAX_DEPTH} deep")
        required: list[SearchNode] = []
        optional: list[SearchNode] = []
        excluded: list[SearchNode] = []
        while self.following() not in ("", ")"):
            if self._takes("NOT", "-"):
                excluded.append(self._unit(depth))
            elif self._takes("+"):
                required.append(self._conjunction(depth))
            else:
                if optional or required:
                    self._takes("OR")
                optional.append(self._conjunction(depth))
        if not required and not optional:
            raise self.fault(
                "NOT needs a word beside it, as in cats NOT dogs" if excluded else "it has no words"
            )
        return SearchGroup(required, optional, excluded)

    def _conjunction(self, depth: int) -> SearchNode:
        required: list[SearchNode] = [self._unit(depth)]
        excluded: list[SearchNode] = []
        while self._takes("AND"):
            self._takes("+")
            (excluded if self._takes("NOT", "-") else required).append(self._unit(depth))
        # A sign that stands alone, as in `salt AND &`, has no word that a text could be asked to have.
        required = [each for each in required if each != Phrase([])] or required
        return SearchGroup(required, (), excluded) if excluded or len(required) > 1 else required[0]

    def _unit(self, depth: int) -> SearchNode:
        token = self._left.pop() if self._left else ""
        if token == "(":
            inner = self.group(depth + 1)
            if not self._takes(")"):
                raise self.fault("it has a ( that no ) closes")
            return inner
        if token in ("", ")", "AND", "OR", "NOT", "+", "-"):
            raise self.fault(f"a word is missing {f'before {token}' if token else 'at its end'}")
        if token == '"':
            raise self.fault('it has a " that no other closes')
        if token[0] != '"' and _UNSUPPORTED.search(token):
            raise self.fault(
                f"in {token[:40]}, ~ and ^ are not supported, and * is only at the end of a word"
            )
        words, is_prefix = split_words(token), token.endswith("*") and not token.endswith("\\*")
        if is_prefix and not words:
            raise self.fault("* needs the beginning of a word before it")
        return Phrase(words, is_prefix)

    def _takes(self, *tokens: str) -> bool:
        return self.following() in tokens and bool(self._left.pop())
