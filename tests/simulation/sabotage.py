"""Safeguards broken on purpose, each with the scene that shows it. Otherwise they would not be tested."""

from dataclasses import replace
from unittest.mock import patch

from atlas.engine.network_source import NetworkSource
from atlas.engine.updates.claim_sink import ClaimSink
from atlas.shards.access import ShardAccess
from atlas.shards.committer import Committer
from atlas.shards.data.applying import Applier
from atlas.shards.data.copying import Copier
from atlas.shards.data.staging import Staging
from atlas.shards.log.commit_log import CommitLog
from atlas.shards.log.follower import Follower
from atlas.shards.log.leader import Leader
from atlas.shards.log.leadership import Leadership
from atlas.shards.log.messages import Ruling
from atlas.shards.log.retention import Retention
from atlas.shards.membership import members
from atlas.shards.membership.holders import Holders, Vote
from atlas.shards.membership.ledger import Ledger
from atlas.shards.membership.reconfiguration import Proposer
from atlas.shards.replication import Replication
from atlas.storage.changes import Stage
from atlas.storage.entries import Batch, is_removal
from atlas.storage.logfile import LogFile
from tests.simulation import scenes


def _replacing(owner, name, replacement):
    return lambda: patch.object(owner, name, replacement)


def _wrapping(owner, name, wrapper):
    real = getattr(owner, name)
    return _replacing(owner, name, lambda *arguments, **options: wrapper(real, *arguments, **options))


def _returning(value):
    async def replacement(*_):
        return value

    return replacement


def _unnoted(matters=lambda result: False):
    """A wrapper after which the transaction has not noted what was read, unless the result `matters`."""

    async def wrapper(real, reader, *arguments, **options):
        transaction = reader._client.point.transaction
        before = transaction and transaction.reads
        result = await real(reader, *arguments, **options)
        if transaction and not matters(result):
            transaction.reads = before
        return result

    return wrapper


def _unchecked(decide, leader, record, request):
    return decide(leader, record, replace(request, reads=b""))


def _never_too_old(decide, leader, record, request):
    return decide(leader, record, replace(request, began=max(request.began, leader._log.oldest)))


async def _overruling_aborts(decide, leader, record, request):
    ruling, cause = await decide(leader, record, request)
    return (Ruling.COMMITTED, leader._append(record)) if ruling == Ruling.ABORTED else (ruling, cause)


def _any_part_is_all(complete, staging, transaction, needed, shards):
    return complete(staging, transaction, dict.fromkeys(needed, 1), shards)


def _skipping_parts(stage, staging, sender, request):
    if staged := staging.transactions.get(request.transaction):
        staged.part_counts.update(request.earlier_parts)
    return stage(staging, sender, request)


def _unsynced_staging(commit, committer, change):
    is_staging = any(isinstance(step, Stage) for step in change.steps)
    return commit(committer, replace(change, sync=change.sync and not is_staging))


def _unsynced_journal(append, file, payload, **options):
    return append(file, payload, **{"sync": False} | options)


def _without_removals(add, copier, batch):
    live = {index: rows.compress(~is_removal(rows), axis=1) for index, rows in batch.entries.items()}
    return add(copier, Batch(live, batch.terms))


def _trusting_restart(construct, follower, *arguments):
    construct(follower, *arguments)
    follower._granted_until = 0


def _any_run(due, leadership):
    holders = leadership._ledger.held.get(leadership._ledger.log_shard)
    with patch.object(leadership._members, "run", holders and holders.leader_run):
        return due(leadership)


def _all_settled(forgettable, retention):
    retention._settled = [retention._log.committed]
    try:
        return forgettable(retention)
    finally:
        retention._settled = [0] * retention._log._shard_count


def _no_second_copy(fill, proposer, old, takers, sources):
    return fill(
        proposer, old, takers, {s: [] if s in proposer._ledger.votes else sources[s] for s in sources}
    )


async def _deaf_to_choices(seal, proposer, old):
    ballot, promises = await seal(proposer, old)
    return ballot, {shard: dict.fromkeys(votes, Vote(ballot)) for shard, votes in promises.items()}


def _any_incarnation(place, ledger, shard, holders):
    place(ledger, shard, holders)
    if ledger._me in holders.ids:
        ledger.held[shard] = holders


_MINORITY = property(lambda holders: max(1, len(holders.members) // 2))

SABOTAGE = {
    "conflicts are not looked for": (_wrapping(Leader, "_decide", _unchecked), scenes.two_increments_overlap),
    "a pattern that matched nothing is no read": (
        _wrapping(NetworkSource, "match", _unnoted(bool)),
        scenes.two_claims_overlap,
    ),
    "the check of secrets is no read": (
        _wrapping(ClaimSink, "_remove_statements", _unnoted()),
        scenes.a_secret_comes_before_a_removal_commits,
    ),
    "clearing a graph is no read": (
        _wrapping(ClaimSink, "_reading", _unnoted()),
        scenes.two_replacements_overlap,
    ),
    "a transaction may be older than the history": (
        _wrapping(Leader, "_decide", _never_too_old),
        scenes.a_writer_sleeps_through_the_history,
    ),
    "a repeated request is not recognised": (
        _replacing(CommitLog, "commit_of", lambda *_: None),
        scenes.a_write_is_repeated_at_a_new_leader,
    ),
    "a holder answers without vouching": (
        _replacing(ShardAccess, "_has", lambda *_: True),
        scenes.a_holder_sleeps_through_a_write,
    ),
    "removals are not copied": (
        _wrapping(Copier, "add", _without_removals),
        scenes.a_holder_sleeps_through_a_write,
    ),
    "a copy older than the horizon is kept": (
        _replacing(Applier, "oldest", 0),
        scenes.a_holder_sleeps_through_a_compaction,
    ),
    "one part passes for all": (
        _wrapping(Staging, "complete", _any_part_is_all),
        scenes.a_holder_misses_the_second_of_three_parts,
    ),
    "a part is taken without the earlier ones": (
        _wrapping(Staging, "_stage", _skipping_parts),
        scenes.a_holder_misses_the_second_of_three_parts,
    ),
    "staged parts are not synced": (
        _wrapping(Committer, "commit", _unsynced_staging),
        scenes.the_power_fails_everywhere_after_each_write,
    ),
    "the journal is not synced": (
        _wrapping(LogFile, "append", _unsynced_journal),
        scenes.the_power_fails_everywhere_after_each_write,
    ),
    "staged parts do not move": (
        _replacing(Copier, "_copy_staged", _returning(True)),
        scenes.shards_move_between_staging_and_commit,
    ),
    "a sealed list takes writes": (
        _replacing(Ledger, "takes_writes", Ledger.may_vote),
        scenes.nodes_join_while_writes_pour_in,
    ),
    "nothing is copied after the seal": (
        _wrapping(Proposer, "fill", _no_second_copy),
        scenes.nodes_join_while_writes_pour_in,
    ),
    "a half-made choice is ignored": (
        _wrapping(Proposer, "seal", _deaf_to_choices),
        scenes.the_mover_is_cut_off_once_it_has_a_majority,
    ),
    "an abort is not final": (
        _wrapping(Leader, "_decide", _overruling_aborts),
        scenes.a_writer_is_cut_off_between_staging_and_commit,
    ),
    "parts are discarded without an abort": (
        _replacing(Leader, "on_resolve", _returning(None)),
        scenes.a_writer_is_cut_off_between_staging_and_commit,
    ),
    "records leave the log before they are applied": (
        _wrapping(Retention, "forgettable", _all_settled),
        scenes.the_only_holder_dies_between_staging_and_commit,
    ),
    "a minority commits": (_replacing(Holders, "majority", _MINORITY), scenes.the_leader_is_cut_off),
    "the leader needs no lease": (
        _replacing(Leader, "_hears", lambda *_: True),
        scenes.the_leader_is_cut_off,
    ),
    "the leader's lease is not waited out": (
        _replacing(Proposer, "_outwait_leader", _returning(None)),
        scenes.the_leader_is_deposed_while_it_has_a_lease,
    ),
    "a restart forgets the lease that it granted": (
        _wrapping(Follower, "__init__", _trusting_restart),
        scenes.the_leader_is_deposed_while_it_has_a_lease,
    ),
    "a restarted leader keeps its epoch": (
        _wrapping(Leadership, "_due", _any_run),
        scenes.the_leader_dies_with_a_committed_record_unsaved,
    ),
    "a new leader does not fetch the latest log": (
        _replacing(Follower, "copy_from", _returning(True)),
        scenes.the_next_leader_has_missed_a_commit,
    ),
    "a copied folder votes at once": (
        _wrapping(Replication, "_note_start", lambda note, replication, _: note(replication, False)),
        scenes.an_old_copy_meets_the_holder_that_missed_a_write,
    ),
    "peers do not notice a folder that was rolled back": (
        _replacing(members, "_outdates", lambda *_: False),
        scenes.a_rolled_back_folder_meets_the_holder_that_missed_a_write,
    ),
    "a wiped node counts as its old self": (
        _wrapping(Ledger, "_place", _any_incarnation),
        scenes.a_wiped_node_meets_the_holder_that_missed_a_write,
    ),
}
