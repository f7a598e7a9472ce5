"""The resources whose texts best match some words, for someone who writes no query."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from atlas.engine.lexicon import Lexicon
from atlas.engine.search.question import SearchQuestion, lenient_search
from atlas.engine.search.searching import LITERAL, SCORE, SUBJECT
from atlas.engine.source import Scope, Source
from atlas.explore.suggestions import labels_of
from atlas.rdf.terms import Term, split_literal


class FoundResource(NamedTuple):
    term: Term
    label: str
    score: float
    text: str  # the literal that matched best


async def find_resources(
    source: Source, text: str, limit: int, graphs: frozenset[int] | None
) -> list[FoundResource]:
    found = await source.search(SearchQuestion(lenient_search(text), limit=limit), Scope(graphs))
    if not len(found):
        return []
    lexicon, labels = Lexicon(source), await labels_of(source, found[SUBJECT], graphs)
    subjects, literals = [filter(None, await lexicon.listed(found[name])) for name in (SUBJECT, LITERAL)]
    scores = found[SCORE].astype(np.uint32).view(np.float32)
    return [
        FoundResource(subject, labels[subject], float(str(score)), split_literal(literal).lexical)
        for subject, score, literal in zip(subjects, scores, literals, strict=True)
    ]
