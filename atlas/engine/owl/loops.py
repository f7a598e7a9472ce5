"""Joining a rule's premises in nested loops over probes. For a few rows that is much faster than columns.

Whatever is large, or has several names, raises `NotFew`, and is then left to the `Model`.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeAlias
from weakref import WeakKeyDictionary

from atlas.algebra.analysis import names_of
from atlas.algebra.query import Var
from atlas.engine.owl.facts import FIRST, SECOND
from atlas.engine.owl.model import Model
from atlas.engine.owl.ontology import TYPING, Extension, Ontology, extension_of
from atlas.engine.owl.rules import Atom
from atlas.engine.rows import Rows
from atlas.engine.source import Prober
from atlas.rdf.columns import as_ids
from atlas.rdf.terms import RDF_TYPE, term_id
from atlas.storage.entries import Index

FEW_ROWS = 64
PROBED_AT_MOST = 1_000
_TYPE = term_id(RDF_TYPE)

Triple: TypeAlias = tuple[int, int, int]
_Pair: TypeAlias = tuple[int, int]  # the second of a class's member is 0
_Binding: TypeAlias = dict[str, int]


class NotFew(Exception):
    """The work is better done on columns."""


class _Grounds(NamedTuple):
    """The classes and properties whose statements imply an extension. The sets have their ids."""

    is_class: bool
    extensions: Sequence[Extension]
    classes: frozenset[int]
    forward: frozenset[int]
    inverse: frozenset[int]

    @classmethod
    def of(cls, is_class: bool, extensions: Sequence[Extension]) -> _Grounds:
        kinds = ("class", "forward", "inverse")
        ids = (frozenset(term_id(each.term) for each in extensions if each.kind == kind) for kind in kinds)
        return cls(is_class, extensions, *ids)

    def pairs(self, triples: Iterable[Triple]) -> Iterator[_Pair]:
        for s, p, o in triples:
            if p in self.forward or (p == _TYPE and o in self.classes):
                yield s, 0 if self.is_class else o
            if p in self.inverse:
                yield o, 0 if self.is_class else s


def triples_of(facts: Iterable[tuple[Extension, Rows]]) -> set[Triple]:
    triples: set[Triple] = set()
    for (kind, term), rows in facts:
        if len(rows) > FEW_ROWS:
            raise NotFew
        name, firsts = term_id(term), rows[FIRST].tolist()
        if kind == "class":
            triples.update((first, _TYPE, name) for first in firsts)
        else:
            pairs = zip(firsts, rows[SECOND].tolist(), strict=True)
            triples.update((s, name, o) if kind == "forward" else (o, name, s) for s, o in pairs)
    return triples


class Loops:
    """It reads one version of one scope, and remembers what it has probed."""

    def __init__(self, prober: Prober | None) -> None:
        self._prober = prober
        self._probed: dict[tuple[int, ...], list[Triple]] = {}  # by subject, or by object and predicate

    async def only_from(self, triples: set[Triple], atom: Atom, others: Model) -> Rows:
        """The solutions of an atom that the `triples` imply, and that nothing else in `others` does."""
        grounds = _grounds(others, atom)
        if pairs := set(grounds.pairs(triples)):
            # A probe gives the names that are stored, and so would take one of the triples for another.
            _check(others, [end for s, _, o in triples for end in (s, o)])
            pairs -= await self._pairs(others, grounds, {first for first, _ in pairs}, ignored=triples)
        found = (_unified({}, _ends(atom, grounds), pair) for pair in pairs)
        return _as_rows([each for each in found if each is not None], names_of(*atom))

    async def solve(self, model: Model, atoms: Sequence[Atom], rows: Rows) -> Rows:
        """As `Model.solve`."""
        if len(rows) > FEW_ROWS:
            raise NotFew
        columns = {name: column.tolist() for name, column in rows.columns.items()}
        bindings = [{name: column[at] for name, column in columns.items()} for at in range(len(rows))]
        waiting = list(atoms)
        while waiting and bindings:
            atom = min(waiting, key=lambda each: sum(name not in bindings[0] for name in names_of(*each)))
            waiting.remove(atom)
            bindings = await self._extend(model, bindings, atom)
        return _as_rows(bindings, [*columns, *(name for atom in atoms for name in names_of(*atom))])

    async def _extend(self, model: Model, bindings: list[_Binding], atom: Atom) -> list[_Binding]:
        grounds = _grounds(model, atom)
        ends = _ends(atom, grounds)
        if _value(bindings[0], ends[0]) is None and not grounds.is_class:
            grounds, ends = _grounds(model, atom, is_turned=True), (ends[1], ends[0])
        firsts = [first for each in bindings if (first := _value(each, ends[0])) is not None]
        if not firsts or len(firsts) > FEW_ROWS:
            raise NotFew
        seconds: dict[int, list[int]] = {}
        for first, second in await self._pairs(model, grounds, set(firsts)):
            seconds.setdefault(first, []).append(second)
        found = (
            _unified(binding, ends, (first, second))
            for binding, first in zip(bindings, firsts, strict=True)
            for second in seconds.get(first, ())
        )
        return [each for each in found if each is not None]

    async def _pairs(
        self, model: Model, grounds: _Grounds, firsts: set[int], ignored: Collection[Triple] = ()
    ) -> set[_Pair]:
        """The members or pairs that begin with one of the `firsts`."""
        _check(model, firsts)
        pairs: set[_Pair] = set()
        for read in (self._outgoing, self._derived, self._incoming):
            if firsts:
                triples = (each for each in await read(model, grounds, firsts) if each not in ignored)
                pairs.update(pair for pair in grounds.pairs(triples) if pair[0] in firsts)
            if grounds.is_class:  # one proof of a member is enough
                firsts = firsts.difference(first for first, _ in pairs)
        _check(model, [second for _, second in pairs])
        return pairs

    async def _outgoing(self, model: Model, grounds: _Grounds, firsts: set[int]) -> Iterable[Triple]:
        is_needed = grounds.classes or grounds.forward
        return await self._stored(model, Index.SUBJECT, [(first,) for first in firsts if is_needed])

    async def _derived(self, model: Model, grounds: _Grounds, firsts: set[int]) -> Iterable[Triple]:
        ids, terms = as_ids(sorted(firsts)), {each.term for each in model.derived.tables}
        found = ((each, model.derived.read(each, ids)) for each in grounds.extensions if each.term in terms)
        return triples_of((each, rows) for each, rows in found if rows)

    async def _incoming(self, model: Model, grounds: _Grounds, firsts: set[int]) -> Iterable[Triple]:
        return await self._stored(model, Index.OBJECT, [(o, p) for o in firsts for p in grounds.inverse])

    async def _stored(self, model: Model, index: Index, keys: Sequence[tuple[int, ...]]) -> list[Triple]:
        if missing := [key for key in keys if key not in self._probed]:
            if self._prober is None or model.scope is None or len(missing) > PROBED_AT_MOST:
                raise NotFew
            if (found := await self._prober.probe(index, missing, model.scope, PROBED_AT_MOST)) is None:
                raise NotFew
            self._probed |= {key: [] for key in missing}
            for at, number in enumerate(found[0]):
                one, p, other = *missing[number], *(column[at] for column in found[1])
                self._probed[missing[number]].append(
                    (one, p, other) if index is Index.SUBJECT else (other, p, one)
                )
        return [triple for key in keys for triple in self._probed[key]]


_GROUNDS: WeakKeyDictionary[Ontology, dict[tuple[Extension, bool], _Grounds | None]] = WeakKeyDictionary()


def _grounds(model: Model, atom: Atom, *, is_turned: bool = False) -> _Grounds:
    if len(model.equality):
        _check(model, [term_id(slot) for slot in atom if not isinstance(slot, Var)])
    ontology, extension = model.ontology, extension_of(str(atom[1]), atom[2])
    known = _GROUNDS.setdefault(ontology, {})
    if (extension, is_turned) not in known:
        below = [each.turned if is_turned else each for each in ontology.below(extension)]
        # Statements about the ontology, and types that are not plainly stated, are the model's to find.
        is_plain = len(ontology.below(TYPING)) == 1 and not ontology.rests_on_vocabulary(extension)
        known[extension, is_turned] = _Grounds.of(extension.kind == "class", below) if is_plain else None
    if (grounds := known[extension, is_turned]) is None:
        raise NotFew
    return grounds


def _check(model: Model, ids: Collection[int]) -> None:
    if len(model.equality) and model.equality.has(as_ids(ids)).any():
        raise NotFew


def _ends(atom: Atom, grounds: _Grounds) -> tuple[Var | int, Var | int]:
    subject, _, object_ = (slot if isinstance(slot, Var) else term_id(slot) for slot in atom)
    return subject, 0 if grounds.is_class else object_


def _value(binding: _Binding, end: Var | int) -> int | None:
    return binding.get(end.name) if isinstance(end, Var) else end


def _unified(binding: _Binding, ends: Iterable[Var | int], pair: _Pair) -> _Binding | None:
    binding = dict(binding)
    for end, value in zip(ends, pair, strict=True):
        if value != (binding.setdefault(end.name, value) if isinstance(end, Var) else end):
            return None
    return binding


def _as_rows(bindings: Sequence[_Binding], names: Iterable[str]) -> Rows:
    return Rows({name: as_ids([each[name] for each in bindings]) for name in names}, len(bindings))
