"""Networks that the release left in disorder open whole. `programs/write_folders.py` makes them."""

import asyncio
import json
import shutil
from contextlib import AsyncExitStack

import pytest

import atlas
import atlas.aio
from atlas.overlay.handshake import WIRE_VERSION
from atlas.overlay.peers import Contact
from atlas.server.upgrade import merging, upgrading
from atlas.server.upgrade.messages import OldLedger
from atlas.server.upgrade.quorum import take_attendance
from atlas.shards.log import retention
from atlas.shards.membership.holders import Holder, Holders, Vote
from atlas.shards.transactions import Transaction
from tests.support.nodes import settle, start_node
from tests.support.processes import NodeProcess
from tests.support.waiting import until, wait_for
from tests.upgrade.release import editing, python, released_node

DIFFERING = {"kept": 3000, "missed": 200, "unfinished": 200}


def address_of(folder):
    host, port = json.loads((folder / "node.json").read_text())["address"]
    return f"{host}:{port}"


class OldNetwork:
    """Copies of a released network's folders."""

    def __init__(self, folder, stack):
        self.folder, self.stack, self.nodes = folder, stack, {}

    async def start(self, *numbers, **settings):
        async def start_one(number):
            folder = self.folder / f"node-{number}"
            place = {"bind": address_of(folder)} if folder.exists() else {"join": self.nodes[0]}
            self.nodes[number] = node = await start_node(folder, **place, **settings)
            self.stack.push_async_callback(node.stop)

        await asyncio.gather(*map(start_one, numbers))

    async def stop(self, *numbers):
        await asyncio.gather(*(self.nodes.pop(number).stop() for number in numbers))

    async def upgraded(self):
        nodes = self.nodes.values()
        await until(lambda: all(n.ready and not (n.settings.data / "store").exists() for n in nodes))

    async def refusal(self, number):
        async with atlas.aio.connect(self.nodes[number].url) as store:
            with pytest.raises(atlas.Unavailable) as refused:
                await store.query("ASK { ?s ?p ?o }")
        return refused.value.detail

    async def check(self, counts):
        """Through each node, and under each kind of key."""
        for node in self.nodes.values():
            async with atlas.aio.connect(node.url) as store:
                rows = await store.query("SELECT ?s ?p ?o { ?s ?p ?o }")
                expected = {(f"urn:{k}:{n}", f"urn:{k}", str(n)) for k in counts for n in range(counts[k])}
                assert {tuple(map(str, row)) for row in rows} == expected and len(rows) == len(expected)
                for name, count in counts.items():
                    assert len(await store.query(f"SELECT * {{ ?s <urn:{name}> ?n }}")) == count
                assert len(await store.query("SELECT * { ?s ?p 7 }")) == len(counts)
                assert len(await store.query("SELECT * { ?s ?p ?n FILTER(?n < 5) }")) == 5 * len(counts)


@pytest.fixture
async def old(written, tmp_path, monkeypatch):
    monkeypatch.setattr(merging, "BUFFERED_ENTRIES", 1)
    async with AsyncExitStack() as stack:
        yield lambda name: OldNetwork(shutil.copytree(written / name, tmp_path / name), stack)


async def test_differing_holders_and_unfinished_writes_are_reconciled(old):
    network = old("differing")
    await network.start(2, 0)
    await until(lambda: any(node.shards.log.closing_note for node in network.nodes.values()))
    refusal = await network.refusal(2)
    assert "being upgraded" in refusal and address_of(network.folder / "node-1") in refusal
    with pytest.raises(atlas.BadInput, match="being upgraded"):
        await network.nodes[0].shards.recover()
    await network.start(1)
    await network.upgraded()
    await network.check(DIFFERING)


@pytest.mark.slow
async def test_a_node_that_starts_after_the_history_has_passed_catches_up(old, monkeypatch):
    monkeypatch.setattr(upgrading, "PATIENCE_SECONDS", 0.1)
    monkeypatch.setattr(retention, "GRACE_SECONDS", 0.5)
    network = old("differing")
    await network.start(0, 1, keep_history=0.1)
    await network.upgraded()
    await until(lambda: all(node.shards.log.base.version > 2 for node in network.nodes.values()))
    await network.start(2)
    await network.upgraded()
    await network.stop(0)
    await network.check(DIFFERING)


async def test_texts_that_one_holder_lacks_come_from_another(old):
    network = old("differing")
    for number in (0, 2):
        with editing(network.folder / f"node-{number}", b"terms") as transaction:
            for key in list(transaction.cursor().iternext(values=False))[::2]:
                transaction.delete(key)
    await network.start(0, 1, 2)
    await network.upgraded()
    await network.check(DIFFERING)


@pytest.mark.slow
async def test_a_log_that_is_lost_just_after_the_upgrade_can_be_recovered(old):
    network = old("differing")
    await network.start(0, 1, 2)
    await network.upgraded()
    await network.stop(0, 1, 2)
    await network.start(2)
    assert (await network.nodes[2].shards.recover())["log_recovered"]
    await network.check(DIFFERING)


async def test_a_move_that_was_half_made_is_completed(old):
    network = old("moving")
    await network.start(0, 1)
    await network.upgraded()
    await settle(list(network.nodes.values()))
    await network.check({"kept": 3000})


async def test_an_import_that_is_cut_short_starts_again_under_the_next_leader(old, monkeypatch):
    write, halfway = Transaction.write, asyncio.Event()

    async def write_and_hang(self, claims):
        await write(self, claims)
        if not halfway.is_set():
            halfway.set()
            await asyncio.Event().wait()

    monkeypatch.setattr(Transaction, "write", write_and_hang)
    monkeypatch.setattr(upgrading, "PATIENCE_SECONDS", 0.1)
    network = old("differing")
    await network.start(0, 1, 2)
    await halfway.wait()
    (leader,) = (number for number, node in network.nodes.items() if node.shards.transactions.open)
    await network.stop(leader)
    await network.upgraded()
    await network.start(leader)
    await network.upgraded()
    await network.check(DIFFERING)


async def test_a_folder_of_a_network_is_not_upgraded_by_opening_it_alone(old):
    folder = old("differing").folder / "node-0"
    with pytest.raises(atlas.CannotStart, match="network of several nodes"):
        await asyncio.to_thread(atlas.open, folder)
    assert json.loads((folder / "node.json").read_text())["format"] == 1


@pytest.mark.slow
async def test_without_its_majority_a_network_can_go_back_recover_and_upgrade(old, release):
    network = old("differing")
    folder = network.folder / "node-0"
    await network.start(0)
    # A newcomer has no CLOSE record of its own, and must not open an empty database either.
    await network.start(3)
    for node in network.nodes.values():
        with pytest.raises(atlas.BadInput, match="see Upgrade in docs/operations"):
            await node.shards.recover()
    await network.stop(0, 3)

    identity = folder / "node.json"
    identity.write_text(identity.read_text().replace('"format": 2', '"format": 1'))
    node = released_node(release, folder, address=address_of(folder))
    try:
        assert python(release, "-m", "atlas", "recover", "--yes", "--url", node.start().url).returncode == 0
    finally:
        node.kill()
    await network.start(0)
    await network.upgraded()
    await network.check(DIFFERING)


def test_mixed_versions_refuse_each_other(written, release, tmp_path):
    folders = shutil.copytree(written / "differing", tmp_path / "differing")
    earlier = released_node(release, folders / "node-0", address=address_of(folders / "node-0"))
    later = NodeProcess(folders / "node-1", address=address_of(folders / "node-1"))
    joiners = [
        released_node(release, tmp_path / "earlier", "--join", later.address),
        NodeProcess(tmp_path / "later", "--join", earlier.address),
    ]
    try:
        for node in [earlier.launch(), later.launch()]:
            node.wait_started()
        assert all(node.process.wait(60) for node in [joiner.launch() for joiner in joiners])
        assert (
            f"version {WIRE_VERSION} and this node speaks 1: upgrade Atlas on this node" in joiners[0].log()
        )
        complaint = f"{earlier.address} speaks wire version 1 and this node speaks {WIRE_VERSION}: "
        complaint += "upgrade Atlas on that"
        assert complaint in joiners[1].log()
        wait_for(lambda: complaint in later.log(), explain=later.log)
        assert not earlier.status()["ready"] and not later.status()["ready"]
    finally:
        for node in (earlier, later, *joiners):
            node.kill()


def test_a_list_that_was_voted_for_needs_its_majority_too():
    a, b, c, d, e = (Holder(Contact(bytes([n]) * 20, "127.0.0.1", n), n) for n in range(1, 6))
    present, chosen = Holders(1, (a, b, c)), Holders(2, (c, d, e))
    voted = OldLedger(1, {0: present}, {0: Vote((1, a.id), (1, a.id), chosen)}, [])
    ledgers = {a.id: voted, b.id: OldLedger(2, {0: present}, {}, []), d.id: OldLedger(4, {0: chosen}, {}, [])}
    assert take_attendance({node: ledgers[node] for node in (a.id, b.id)}, 1).absent == [c, d, e]
    assert take_attendance(ledgers, 1).short == [0]
    assert take_attendance(ledgers | {e.id: OldLedger(99, {}, {}, [])}, 1).short == [0]
    assert take_attendance(ledgers | {e.id: OldLedger(5, {}, {}, [])}, 1).short == []
