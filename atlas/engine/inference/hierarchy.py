"""Classes or properties and their parents. There may be cycles."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import cache

from atlas.rdf.terms import Term


class Hierarchy:
    """A graph of parents and children.

    Closures are walked when asked for, since a whole one can be quadratic.
    """

    def __init__(self, edges: Iterable[tuple[Term, Term]]) -> None:
        self.edges = sorted(set(edges))
        self.parents: dict[Term, list[Term]] = {}
        self.children: dict[Term, list[Term]] = {}
        for child, parent in self.edges:
            self.parents.setdefault(child, []).append(parent)
            self.children.setdefault(parent, []).append(child)

    def at_or_above(self, *terms: Term) -> list[Term]:
        return _reach(terms, self.parents)

    def at_or_below(self, *terms: Term) -> list[Term]:
        return _reach(terms, self.children)

    def closure(self, lower: Term | None = None, upper: Term | None = None) -> Iterator[tuple[Term, Term]]:
        """Pairs one or more edges apart, at least all with these ends. A cycle pairs a term with itself."""
        if lower is None and upper is not None:
            yield from ((term, upper) for term in self.at_or_below(*self.children.get(upper, ())))
            return
        for start in self.parents if lower is None else (lower,):
            yield from ((start, term) for term in self.at_or_above(*self.parents.get(start, ())))

    def within(self, depth: int, lower: Term | None, upper: Term | None) -> Iterator[tuple[Term, Term]]:
        """Like `closure`, for the pairs that are at most `depth` edges apart."""
        if lower is None and upper is not None:
            yield from ((term, upper) for term in _reach([upper], self.children, depth))
            return
        for start in self.parents if lower is None else (lower,):
            yield from ((start, term) for term in _reach([start], self.parents, depth))

    def ways_up(self, starts: Iterable[Term]) -> Iterator[tuple[Term, Term, list[Term]]]:
        """Each start, each term at or above it, and the children of that term through which it is reached.

        The terms of a cycle count as one, so they share their children and are not children of each other.
        """
        above = cache(lambda term: frozenset(self.at_or_above(term)))
        for start in starts:
            # By the ancestors of the parent, which are the same exactly for the terms of one cycle.
            children: defaultdict[frozenset[Term], list[Term]] = defaultdict(list)
            for child in above(start):
                for parent in set(map(above, self.parents.get(child, ()))) - {above(child)}:
                    children[parent].append(child)
            yield from ((start, term, sorted(children[above(term)])) for term in sorted(above(start)))


def _reach(
    starts: Iterable[Term], neighbours: Mapping[Term, list[Term]], depth: float = math.inf
) -> list[Term]:
    found = list(dict.fromkeys(starts))
    levels = dict.fromkeys(found, 0)
    for term in found:
        if levels[term] == depth:
            break
        for neighbour in neighbours.get(term, ()):
            if neighbour not in levels:
                levels[neighbour] = levels[term] + 1
                found.append(neighbour)
    return found
