"""Refusing a second text for a 64-bit id, which makes a collision an error and never a wrong answer."""

from __future__ import annotations

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from atlas.rdf.columns import FEW_TERMS, Terms, as_ids, collision, locate
from atlas.rdf.terms import Term
from atlas.shards.log.records import Record
from atlas.shards.runtime import Runtime
from atlas.storage.store import LocalStore

# Far more than the terms of the records that can be in the log and not yet in the store.
_RECENT_TERMS = 20_000


class CollisionGuard:
    """Compares new terms with those in the store, and with those that are on their way there."""

    def __init__(self, store: LocalStore, runtime: Runtime) -> None:
        self._store = store
        self._runtime = runtime
        self._staging: dict[object, Terms] = {}
        self._logged: dict[int, Term] = {}

    def admit_record(self, record: Record) -> None:
        """For the log's leader, which holds every shard whenever a record carries its own claims."""
        offered = dict(record.texts())
        known = {each: self._logged[each] for each in offered if each in self._logged}
        if unknown := sorted(offered.keys() - known.keys()):
            with self._store.snapshot() as snapshot:
                known |= snapshot.dictionary().texts(unknown)
            for terms in self._staging.values():
                known |= {
                    i: text for i, text in zip(unknown, terms.listed(as_ids(unknown)), strict=True) if text
                }
        for identifier, text in known.items():
            if text != offered[identifier]:
                raise collision(text, offered[identifier])
        if len(self._logged) > 2 * _RECENT_TERMS:
            self._logged = dict(list(self._logged.items())[_RECENT_TERMS:])
        self._logged |= offered

    @asynccontextmanager
    async def admitting(self, terms: Terms) -> AsyncIterator[None]:
        """Around the storing of staged terms."""
        name, others = object(), list(self._staging.values())
        self._staging[name] = terms

        def check() -> None:
            with self._store.snapshot() as snapshot:
                for known in (*others, snapshot.terms(terms.ids)):
                    _compare(known, terms)

        try:
            await self._runtime.compute(check, len(terms))
            yield
        finally:
            del self._staging[name]


def _compare(known: Terms, offered: Terms) -> None:
    ours = offered.filter(locate(offered.ids, known.ids)[1])
    theirs = known.filter(locate(known.ids, ours.ids)[1])
    if len(ours) <= FEW_TERMS or not theirs.texts.equals(ours.texts):
        for stored, refused in zip(theirs.as_list(), ours.as_list(), strict=True):
            if stored != refused:
                raise collision(stored, refused)
