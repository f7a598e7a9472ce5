"""An inverted index of some literals: for each word, the literals that have it, and how often."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from atlas.engine.search.words import analyse
from atlas.rdf.columns import Ids, Terms, locate

_AFTER_ALL = chr(0x10FFFF)


@dataclass(frozen=True, slots=True)
class Postings:
    """It never changes. A literal is known by its place among the sorted `ids`."""

    ids: Ids
    lengths: NDArray[np.uint32]  # of each literal, in words
    languages: frozenset[str]  # those in which it has stems
    vocabulary: pl.Series  # sorted
    starts: NDArray[np.uint32]  # where each word's places and counts begin, and then where the last ends
    places: NDArray[np.uint32]  # sorted for each word
    counts: NDArray[np.uint32]

    @classmethod
    def of(cls, literals: Terms) -> Postings:
        words = analyse(literals.texts)
        stems = words.drop_nulls("stem")
        both = pl.concat([words.select("word", "text"), stems.select(word="stem", text="text")])
        lengths = np.bincount(words["text"].to_numpy(), minlength=len(literals))
        counted = both.group_by("word", "text").len("count")
        return cls._sorted(literals.ids, lengths, frozenset(stems["language"].unique()), counted)

    @classmethod
    def merged(cls, parts: Sequence[Postings], kept: Ids) -> Postings:
        """One index of those of the parts' literals that are among the sorted `kept`."""
        ids = np.concatenate([part.ids for part in parts])
        order = ids.argsort()
        order = order[locate(ids.take(order), kept)[1]]
        ids, frames = ids.take(order), []
        for part in parts:
            places, found = locate(part.ids, ids)
            words = part.vocabulary.gather(np.arange(len(part.vocabulary)).repeat(np.diff(part.starts)))
            texts = places.take(part.places).astype(np.uint32)
            frame = pl.DataFrame({"word": words, "text": texts, "count": part.counts})
            frames.append(frame.filter(found.take(part.places)))
        lengths = np.concatenate([part.lengths for part in parts]).take(order)
        languages = frozenset(language for part in parts for language in part.languages)
        return cls._sorted(ids, lengths, languages, pl.concat(frames))

    @classmethod
    def _sorted(
        cls, ids: Ids, lengths: NDArray[np.integer], languages: frozenset[str], counted: pl.DataFrame
    ) -> Postings:
        words = counted.sort("text").group_by("word").agg("text", "count").sort("word")
        starts = np.append(0, words["text"].list.len().cum_sum().to_numpy()).astype(np.uint32)
        places, counts = (words[name].explode().drop_nulls().to_numpy() for name in ("text", "count"))
        # A copy, since words that were cut from the literals would keep all those in memory.
        vocabulary = words["word"] + ""
        return cls(ids, lengths.astype(np.uint32), languages, vocabulary, starts, places, counts)

    @property
    def size(self) -> int:
        """About how many bytes it takes."""
        arrays = self.ids, self.lengths, self.starts, self.places, self.counts
        words = int(self.vocabulary.estimated_size()) + 16 * len(self.vocabulary)
        return words + sum(array.nbytes for array in arrays)

    def span(self, word: str, is_prefix: bool) -> slice:
        """Where the places and counts are of a word, or of all that begin with it."""
        first = bisect_left(self.vocabulary, word)
        last = bisect_left(self.vocabulary, word + (_AFTER_ALL if is_prefix else "\0"), first)
        return slice(int(self.starts[first]), int(self.starts[last]))
