"""What a node does with a folder of format 1 before it speaks to any other. Each step can be repeated."""

from __future__ import annotations

import logging
from contextlib import ExitStack

from atlas.errors import Damaged
from atlas.overlay.peers import NodeId
from atlas.server.startup.folder import Folder
from atlas.server.upgrade.messages import OldLedger
from atlas.server.upgrade.old_store import OldStore
from atlas.shards.log.records import Record, RecordKind
from atlas.shards.membership.ledger import Ledger
from atlas.storage.journal import Journal

log = logging.getLogger(__name__)

# No leader writes in epoch 0, so that tells this record from a recovery's.
CLOSE = Record(
    RecordKind.CLOSE,
    outcome=b"the data is being upgraded from format 1, which needs the nodes that held it; if some are "
    b"gone for good, see Upgrade in docs/operations.md",
    version=1,
)


def open_old_store(folder: Folder, *, embedded: bool) -> OldStore | None:
    """The store of format 1, or None if there is none.

    After a refusal the old release can still use the folder.
    """
    identity = folder.identity()
    if identity is None or not folder.has_old_store():
        return None
    try:
        old = OldStore(folder.old_store)
    except Damaged as error:
        raise folder.damaged(error.detail) from error
    with ExitStack() as opened:
        opened.callback(old.close)
        # The node was never given a shard, so its store has nothing.
        if not old.ledger.lists:
            return None
        if embedded and not is_alone(old.ledger, identity.id):
            raise folder.not_alone()
        if folder.is_outdated and folder.store.exists():
            aside = folder.set_store_aside("abandoned")
            log.warning("an earlier upgrade was abandoned, so this one starts anew; %s can be deleted", aside)
        opened.pop_all()
    return old


def is_alone(old: OldLedger, node: NodeId) -> bool:
    lists = [*old.lists.values(), *(vote.choice for vote in old.votes.values() if vote.choice)]
    return all(holders.ids == [node] for holders in lists)


def begin_log(journal: Journal) -> None:
    if journal.header is None and not journal.load():
        journal.append([(CLOSE.version, CLOSE.pack())])


async def inherit_lists(ledger: Ledger, old: OldLedger) -> None:
    """Take over the old holder lists. The commit log gets the holders of shard 0, and their votes."""
    lists, votes, incoming = dict(old.lists), dict(old.votes), set(old.incoming)
    if 0 in lists:
        lists[ledger.log_shard] = lists[0]
    if 0 in votes:
        votes[ledger.log_shard] = votes[0]
    if 0 in incoming:
        incoming.add(ledger.log_shard)
    await ledger.inherit(old.incarnation, lists, votes, incoming)
