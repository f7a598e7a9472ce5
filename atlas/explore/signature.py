"""MashQL's graph signature: subjects sorted into categories, and the statements between categories.

Two subjects share a category when they have the same types and properties, and each property leads
them to the same categories. So whatever forward path one can follow, all can.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import polars as pl

from atlas.engine.rows import Rows
from atlas.explore.refinement import refine, set_hashes
from atlas.limits import Budget
from atlas.rdf.columns import Ids, Positions, run_starts
from atlas.rdf.terms import RDF_TYPE, term_id

BUILD_BYTES_PER_STATEMENT = 100


@dataclass(frozen=True, slots=True)
class Signature:
    """The category of each subject, and the statements between categories.

    `subjects` is sorted, and `categories` has the number of each. What is never a subject has a category too.
    """

    subjects: Ids
    categories: Ids
    sizes: Positions
    links: Rows  # s and o are categories, and p is a property
    types: Rows  # s is a category, and o is a type

    @classmethod
    def of(cls, statements: Rows, budget: Budget) -> Signature:
        s, p, o = (statements[name] for name in "spo")
        if (s[1:] < s[:-1]).any():
            order = s.argsort()
            s, p, o = s[order], p[order], o[order]
        starts = run_starts(s)
        subjects, sources = s[starts], starts.cumsum() - 1
        leaf = len(subjects)  # one node stands for every literal and every resource with no statements
        numbering = pl.Series(subjects), pl.Series(np.arange(leaf))
        targets = pl.Series(o).replace_strict(*numbering, default=leaf, return_dtype=pl.Int64).to_numpy()
        typing = p == term_id(RDF_TYPE)
        classes = refine(set_hashes(sources[typing], o[typing], leaf + 1), sources, p, targets, budget)

        # All members of a category look alike, so one of them speaks for it.
        speakers = np.zeros(leaf + 1, np.bool_)
        speakers[np.unique(classes, return_index=True)[1]] = True
        spoken, categories = speakers[sources], classes.astype(np.uint64)
        links = {"s": categories[sources[spoken]], "p": p[spoken], "o": categories[targets[spoken]]}
        types = Rows({"s": links["s"], "o": o[spoken]}, len(links["s"])).filter(typing[spoken])
        sizes = np.bincount(classes[:leaf], minlength=int(classes.max()) + 1)
        return cls(
            subjects, categories[:leaf], sizes, Rows(links, len(links["s"])).distinct(), types.distinct()
        )
