"""Which of a holder's literals match a search, and their scores by BM25."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from atlas.engine.search.index import IndexView
from atlas.engine.search.postings import Postings
from atlas.engine.search.question import Phrase, SearchNode, phrases_in
from atlas.engine.search.words import analyse, fold, spellings
from atlas.limits import Budget
from atlas.overlay.messages import wire
from atlas.rdf.columns import NO_IDS, Ids, distinct, locate
from atlas.storage.snapshot import Snapshot

# BM25's usual constants: how soon repeats stop counting, and how much a long text is marked down.
_SATURATION, _LENGTH_WEIGHT = 1.2, 0.75
_TEXTS_AT_ONCE = 20_000


@wire
@dataclass(frozen=True, slots=True)
class TextStatistics:
    """The numbers of distinct strings, of the words in them, and of the strings that have each phrase."""

    literals: int
    words: int
    matches: Sequence[int]

    @classmethod
    def total(cls, parts: Sequence[TextStatistics]) -> TextStatistics:
        matches = [sum(counts) for counts in zip(*(part.matches for part in parts), strict=True)]
        return cls(sum(part.literals for part in parts), sum(part.words for part in parts), matches)


class Occurrences(NamedTuple):
    """The sorted literals that have a phrase, how often each has it, and their lengths."""

    ids: Ids
    counts: NDArray[np.float64]
    lengths: NDArray[np.float64]


def occurrences(phrase: Phrase, view: IndexView, snapshot: Snapshot, budget: Budget) -> Occurrences:
    parts = [Occurrences(NO_IDS, np.empty(0), np.empty(0))]
    for part in view.parts if phrase.words else ():
        budget.check()
        each = [_of_word(part, *word) for word in _spelt(phrase, part.languages)]
        (places, counts), *commoner = sorted(each, key=lambda word: len(word[0]))
        for others, _ in commoner:
            kept = others.take(others.searchsorted(places), mode="clip") == places
            places, counts = places[kept], counts[kept]
        kept = view.has(ids := part.ids.take(places))
        parts.append(
            Occurrences(
                ids[kept], counts[kept].astype(np.float64), part.lengths.take(places[kept]).astype(np.float64)
            )
        )
    columns = list(map(np.concatenate, zip(*parts, strict=True)))
    order = columns[0].argsort()
    ids, _, lengths = found = Occurrences(*(column.take(order) for column in columns))
    if len(phrase.words) == 1 or not len(ids):
        return found
    languages = {language for part in view.parts for language in part.languages}
    repeats = _in_texts(phrase, languages, ids, snapshot, budget)
    return Occurrences(ids[repeats > 0], repeats[repeats > 0], lengths[repeats > 0])


def at_most(node: SearchNode, view: IndexView) -> int:
    """A quick bound on the number of literals that match."""
    if not isinstance(node, Phrase):
        sizes = [at_most(part, view) for part in node.required or node.optional]
        return min(sizes) if node.required else sum(sizes)

    def size(part: Postings, spelt: list[str], is_prefix: bool) -> int:
        return max(int(span.stop - span.start) for span in (part.span(each, is_prefix) for each in spelt))

    return sum(
        min((size(part, *word) for word in _spelt(node, part.languages)), default=0) for part in view.parts
    )


def scored(
    node: SearchNode, found: Sequence[Occurrences], statistics: TextStatistics
) -> tuple[Ids, NDArray[np.float32]]:
    """The sorted literals that match, and their scores. `found` is in the order of `phrases_in`."""
    ids = _matching(node, iter(found))
    scores, mean = np.zeros(len(ids)), statistics.words / max(statistics.literals, 1) or 1
    for (_, is_excluded), own, matches in zip(phrases_in(node), found, statistics.matches, strict=True):
        if not is_excluded:
            rarity = math.log(1 + (statistics.literals - matches + 0.5) / (matches + 0.5))
            damping = _SATURATION * (1 - _LENGTH_WEIGHT + _LENGTH_WEIGHT * own.lengths / mean)
            places, is_match = locate(own.ids, ids)
            scores[places[is_match]] += (rarity * own.counts / (own.counts + damping))[is_match]
    return ids, scores.astype(np.float32)


def _matching(node: SearchNode, found: Iterator[Occurrences]) -> Ids:
    if isinstance(node, Phrase):
        return next(found).ids
    required, optional, excluded = (
        [_matching(part, found) for part in parts] for parts in (node.required, node.optional, node.excluded)
    )
    ids = required[0] if required else distinct(np.concatenate([NO_IDS, *optional]))
    for others in required[1:]:
        ids = ids[locate(ids, others)[1]]
    for others in excluded:
        ids = ids[~locate(ids, others)[1]]
    return ids


def _spelt(phrase: Phrase, languages: Collection[str]) -> list[tuple[list[str], bool]]:
    """For each word, what it matches in the vocabulary, and whether that is as a prefix."""
    whole = phrase.words[:-1] if phrase.is_prefix else phrase.words
    spelt = [(spellings(word, languages), False) for word in whole]
    return [*spelt, ([fold(phrase.words[-1])], True)] if phrase.is_prefix else spelt


def _of_word(
    part: Postings, spelt: list[str], is_prefix: bool
) -> tuple[NDArray[np.uint32], NDArray[np.number]]:
    """The sorted places of the literals that have a word, and how often each has it."""
    spans = [part.span(each, is_prefix) for each in spelt]
    spans = [span for span in spans if span.stop > span.start] or spans[:1]
    if len(spans) == 1 and not is_prefix:
        return part.places[spans[0]], part.counts[spans[0]]
    places, numbers = np.unique(np.concatenate([part.places[span] for span in spans]), return_inverse=True)
    counts = np.zeros(len(places))
    # A word that matches as written and by its stem is one word, but a prefix counts all that it begins.
    (np.add if is_prefix else np.maximum).at(
        counts, numbers, np.concatenate([part.counts[span] + 0.0 for span in spans])
    )
    return places, counts


def _in_texts(
    phrase: Phrase, languages: Collection[str], ids: Ids, snapshot: Snapshot, budget: Budget
) -> NDArray[np.float64]:
    """How often each literal has the words in a row. The index keeps no positions, so this reads them."""
    word, stem, text = pl.col("word"), pl.col("stem"), pl.col("text")
    tests = [
        (word.str.starts_with(spelt[0]) if is_prefix else (word == spelt[0]) | stem.is_in(spelt)).shift(-at)
        for at, (spelt, is_prefix) in enumerate(_spelt(phrase, languages))
    ]
    counts = []
    for start in range(0, len(ids), _TEXTS_AT_ONCE):
        budget.check()
        literals = snapshot.every_term(ids[start : start + _TEXTS_AT_ONCE])
        found = analyse(literals.texts).filter(*tests, text == text.shift(1 - len(tests)))
        counts.append(np.bincount(found["text"].to_numpy(), minlength=len(literals)) + 0.0)
    return np.concatenate(counts)
