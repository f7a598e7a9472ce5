"""Damage to the files of a process that was killed, and so has not recorded where its logs end."""

import shutil

import pytest

import atlas
from atlas.engine.holders import client as shard_client
from atlas.shards import recovery
from atlas.shards.log import client
from atlas.shards.membership import directory
from tests.disks.files import HARMS, harm, operate
from tests.disks.test_damaged_nodes import LINKS, check
from tests.support.nodes import start_node
from tests.support.processes import Cluster
from tests.support.waiting import wait_for
from tests.support.workload import Refused, post, select

KINDS = ("write-ahead log", "segment", "marker", "commit log", "manifest")
LINES = [f"<{start}> <urn:next> <{end}> .\n" for start, end in LINKS]


def fill(node):
    """A segment, and then commits that are only in the logs."""
    for document in ["".join(LINES[:-9]), *LINES[-9:]]:
        post(node.address, "/publish", document)
    assert len(select(node.address, "?s ?p ?o")) == len(LINKS)


@pytest.fixture(scope="module")
def killed(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("killed"), 1, "--shard-bits", 3) as cluster:
        fill(cluster.nodes[0])
    return cluster.nodes[0].folder


@pytest.mark.parametrize(
    ("kind", "how", "share"),
    [(kind, how, 1 / 3) for kind in KINDS for how in HARMS]
    + [(kind, how, 1) for kind in ("write-ahead log", "commit log") for how in ("flip", "cut")]
    + [("write-ahead log", "cut", share) for share in (0.001, 0.03, 0.8)],
)
async def test_alone_the_answer_is_right_or_the_error_has_a_remedy(
    killed, tmp_path, kind, how, share, monkeypatch
):
    # Nobody else could answer, so waiting changes nothing.
    monkeypatch.setattr(shard_client, "RETRY_SECONDS", 0.01)
    monkeypatch.setattr(directory, "RETRY_SECONDS", 0.3)
    monkeypatch.setattr(client, "FAILOVER_SECONDS", 0.3)
    monkeypatch.setattr(recovery, "LEASE_SECONDS", 0)
    harm(folder := shutil.copytree(killed, tmp_path / "node"), kind, how, share)
    try:
        node = await start_node(folder)
    except atlas.CannotStart as refusal:
        assert kind == "write-ahead log" and "restore a dump" in str(refusal)
        return
    try:
        if kind in ("commit log", "manifest"):
            with pytest.raises(atlas.ShardUnavailable, match="run `atlas recover`"):
                await check(node)
            await operate(node, "recover")
        if kind == "segment":
            assert (await operate(node, "verify"))["unrepaired"]
            with pytest.raises(atlas.ShardUnavailable, match="restore a dump"):
                await check(node)
        elif kind == "write-ahead log" and share < 0.5:
            try:
                await check(node)
            except atlas.ShardUnavailable as refusal:
                assert "restore a dump" in str(refusal)
        else:
            await check(node)
    finally:
        await node.stop()


@pytest.fixture(scope="module")
def three(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("three"), 3, "--shard-bits", 3) as cluster:
        fill(cluster.nodes[0])
        wait_for(lambda: all((node.folder / "contacts.json").exists() for node in cluster.nodes))
        yield cluster
        for node in cluster.nodes:
            assert "Traceback" not in node.log(), node.log()


def followers(cluster):
    leader = cluster.leader
    return [node for node in cluster.nodes if node is not leader]


@pytest.mark.parametrize("how", HARMS)
@pytest.mark.parametrize(
    "kinds", [("segment", "marker", "commit log"), ("write-ahead log",), ("manifest",)], ids=str
)
@pytest.mark.slow
def test_among_three_it_is_repaired(three, kinds, how):
    """Files whose damage cannot hide one another's are harmed together, since a start takes seconds."""
    node, mark = followers(three)[0], f"<urn:{how}:{kinds[0][0]}>"
    post(node.address, "/publish", f"{mark} <urn:before> {mark} .")
    written = select(node.address, "?s ?p ?o")
    node.kill()
    for kind in kinds:
        harm(node.folder, kind, how)
    node.start()
    assert select(node.address, "?s ?p ?o") == written and len(written) > len(LINKS)
    assert not post(node.address, "/verify")["unrepaired"]
    three.settle()
    assert not post(node.address, "/verify")["damaged"]


@pytest.mark.slow
def test_a_node_that_lost_its_last_commit_makes_no_majority_with_one_that_never_had_it(three):
    leader, (harmed, behind) = three.leader, followers(three)
    behind.kill()
    post(leader.address, "/publish", "<urn:last> <urn:p> <urn:o> .")
    for node in (leader, harmed):
        node.kill()
    harm(harmed.folder, "commit log", "cut", 1)
    for node in [node.launch() for node in (harmed, behind)]:
        node.wait_started()
    with pytest.raises(Refused):
        select(behind.address, "?s <urn:p> ?o", "&timeout=5")  # long enough for an election
    leader.start()
    three.settle()
    for node in three.nodes:
        assert select(node.address, "?s <urn:p> ?o") == [("<urn:last>", None, "<urn:o>")]
