"""Classes or properties and their parents. There may be cycles."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping

from atlas.rdf.terms import Term


class Hierarchy:
    """Closures are walked when asked for, since a whole one can be quadratic in size."""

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


def _reach(starts: Iterable[Term], neighbours: Mapping[Term, list[Term]]) -> list[Term]:
    found = list(dict.fromkeys(starts))
    seen = set(found)
    for term in found:
        for neighbour in neighbours.get(term, ()):
            if neighbour not in seen:
                seen.add(neighbour)
                found.append(neighbour)
    return found
