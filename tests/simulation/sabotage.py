"""Safeguards broken on purpose. A simulation that cannot tell has not tested them."""

from unittest.mock import patch

from atlas.shards.finishing import Finisher
from atlas.shards.holders import Holders
from atlas.shards.leases import Grants
from atlas.shards.ledger import Ledger, Vote
from atlas.shards.moves import Mover
from atlas.shards.quorum import Quorum
from atlas.shards.writes import Writer

from atlas.shards import copying
from atlas.storage.entries import Batch, is_removal


def _wrapping(owner, name, wrapper):
    real = getattr(owner, name)
    return patch.object(owner, name, lambda *args, **options: wrapper(real, *args, **options))


async def _nothing(*_):
    return None


async def _no_revoking(_quorum, _lists, stored):
    return list(stored)


def _without_tombstones(export, *args):
    batch, *rest = export(*args)
    live = {index: rows.compress(~is_removal(rows), axis=1) for index, rows in batch.entries.items()}
    return Batch(live, batch.terms), *rest


def _trusting_restart(construct, grants, *args):
    construct(grants, *args)
    grants._forgotten_until = 0


def _no_second_copy(fetch, mover, old, takers, sources):
    return fetch(
        mover, old, takers, {s: [] if s in mover._ledger.votes else nodes for s, nodes in sources.items()}
    )


async def _deaf_to_choices(seal, mover, old):
    ballot, promises = await seal(mover, old)
    return ballot, {s: {node: Vote(ballot) for node in votes} for s, votes in promises.items()}


def _any_life(place, ledger, shard, holders):
    place(ledger, shard, holders)
    if ledger._me in holders.ids:
        ledger.held[shard] = holders


SABOTAGE = {
    "a minority acknowledges": lambda: patch.object(
        Holders, "majority", property(lambda holders: max(1, len(holders.members) // 2))
    ),
    "a holder answers without a lease": lambda: patch.object(Holders, "witnesses", 1),
    "a missed holder keeps its lease": lambda: patch.object(Quorum, "_revoke", _no_revoking),
    "leases are not waited out": lambda: patch.object(Grants, "outstanding", lambda *_: 0),
    "a lease needs no catching up": lambda: _wrapping(
        Grants, "renew", lambda renew, *args, identical, ticket: renew(*args, identical=True, ticket=ticket)
    ),
    "stamps trust the clock": lambda: _wrapping(
        Writer, "_stamp", lambda stamp, writer, batch, _: stamp(writer, batch, 0)
    ),
    "interrupted writes are not finished": lambda: patch.object(
        Finisher, "_finish", lambda finisher, _, records: finisher._pending.clear(records)
    ),
    "tombstones are not copied": lambda: _wrapping(copying, "_export", _without_tombstones),
    "a sealed list takes writes": lambda: patch.object(Ledger, "takes_writes", Ledger.holds),
    "nothing is copied after the seal": lambda: _wrapping(Mover, "fetch", _no_second_copy),
    "a half-made choice is ignored": lambda: _wrapping(Mover, "seal", _deaf_to_choices),
    "a move does not wait out leases": lambda: patch.object(Mover, "_outwait", _nothing),
    "a restart forgets its grants": lambda: _wrapping(Grants, "__init__", _trusting_restart),
    "a wiped node counts as its old self": lambda: _wrapping(Ledger, "_place", _any_life),
    "unfinished writes are not copied": lambda: patch.object(copying, "unfinished_in", lambda *_: []),
}
