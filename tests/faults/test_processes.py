"""The five promises, on real processes that are killed, frozen, wiped and moved under load."""

import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.processes import Cluster, NodeProcess, free_port
from tests.support.waiting import wait_for
from tests.support.workload import Refused, Workload, matching, post, select


def members(node):
    return {member["id"]: member for member in node.status()["members"]}


def kill_all_at_once(cluster):
    for node in cluster.nodes:
        node.process.kill()
    for node in cluster.nodes:
        node.kill()


def test_one_node_that_is_killed_and_frozen_loses_nothing(tmp_path):
    with Cluster(tmp_path, 1) as cluster, Workload(cluster, clients=4) as load:
        (node,) = cluster.nodes
        for _ in range(2):
            load.goes_on(times=30)
            node.kill()
            node.start()
        node.freeze()
        with pytest.raises(TimeoutError):
            load.write(node.address, timeout=0.3)
        node.thaw()
        load.goes_on(times=30)


@pytest.mark.slow
def test_five_nodes_that_are_killed_frozen_and_wiped_lose_nothing(tmp_path):
    with Cluster(tmp_path, 5, "--repair-after", "600") as cluster, Workload(cluster, clients=4) as load:
        load.goes_on()

        (killed := cluster.leader).kill()
        load.goes_on()
        killed.start()
        load.goes_on()
        cluster.settle()

        (frozen := cluster.leader).freeze()
        load.only = [node for node in cluster.nodes if node is not frozen]
        load.goes_on(load.only)
        # These wait in its socket, and are the first thing that it sees, still taking itself for leader.
        with ThreadPoolExecutor(8) as pool:
            load.write(load.only[0].address)
            reads = [pool.submit(load.read, frozen.address) for _ in range(8)]
            wait_for(lambda: all(read.running() for read in reads))
            frozen.thaw()
        assert all(isinstance(read.exception(), Refused | None) for read in reads)
        load.only = None
        load.goes_on()

        kill_all_at_once(cluster)
        cluster.restart()
        load.goes_on()
        cluster.settle()

        other, wiped = cluster.nodes[:2]
        old = wiped.status()["id"]
        wiped.wipe()
        wiped.start("--join", other.address)
        load.goes_on()
        assert wiped.status()["id"] != old
        post(other.address, f"/evict?id={old}")
        cluster.settle()
        assert len(members(other)) == 5


@pytest.mark.slow
def test_copies_of_a_folder_cause_no_wrong_answer(tmp_path):
    with Cluster(tmp_path, 3) as cluster, Workload(cluster) as load:
        load.goes_on()
        original = cluster.leader
        assert original.stop() == 0
        for name in ("copy", "old"):
            shutil.copytree(original.folder, tmp_path / name)

        # The copy starts on another port, and then the original.
        cluster.nodes.append(copy := NodeProcess(tmp_path / "copy"))
        copy.start()
        load.goes_on()
        assert original.launch().process.wait(60) != 0
        assert "are copies of each other" in original.log()
        cluster.nodes.remove(original)
        load.goes_on()

        # The old folder lacks all that has been written since, and is asked as soon as it listens.
        copy.wipe()
        shutil.copytree(tmp_path / "old", copy.folder)
        load.write(cluster.running[0].address)
        copy.start()
        load.read(copy.address)
        load.goes_on()


@pytest.mark.slow
def test_a_whole_network_restarts_even_at_new_addresses(tmp_path):
    with Cluster(tmp_path, 3) as cluster, Workload(cluster) as load:
        load.goes_on()
        kill_all_at_once(cluster)
        # Only one of them is where the others remember it, and none is told of any other.
        for node in cluster.nodes[:2]:
            node.address = f"127.0.0.1:{free_port()}"
        cluster.restart()
        load.goes_on()

        assert [node.stop() for node in cluster.nodes] == [0, 0, 0]
        for node in cluster.nodes:
            node.address = f"127.0.0.1:{free_port()}"
        cluster.restart("--join", cluster.nodes[0].address)
        load.goes_on()
        cluster.settle()
        assert {m["address"] for m in members(node).values()} == {node.address for node in cluster.nodes}


@pytest.mark.slow
def test_nodes_join_at_once_leave_and_are_replaced(tmp_path):
    with Cluster(tmp_path, 2, "--repair-after", "3") as cluster, Workload(cluster) as load:
        load.goes_on()
        cluster.add(3)
        load.goes_on()
        cluster.settle()
        assert all(node.status()["entries"] for node in cluster.nodes)

        founder, dead, *staying = cluster.nodes
        post(founder.address, "/leave")
        assert founder.process.wait(60) == 0
        load.goes_on()

        dead.kill()
        load.goes_on()
        cluster.settle()
        assert [member["shards"] for member in members(staying[0]).values()] == [256] * 3


@pytest.mark.slow
def test_with_every_holder_dead_a_query_fails_and_is_never_shorter(tmp_path):
    statements = sorted((f"<urn:s{n}>", "<urn:p>", f"<urn:o{n}>") for n in range(200))
    with Cluster(tmp_path, 4, "--replicas", "2") as cluster:
        asked, partner, *doomed = sorted(cluster.nodes, key=lambda node: node.status()["id"])
        post(asked.address, "/publish", "".join(f"{s} {p} {o} .\n" for s, p, o in statements))
        assert select(asked.address, "?s ?p ?o") == statements
        for node in doomed:
            node.kill()

        whole = ["?s ?p ?o", "?s <urn:p> ?o", "?s <urn:p> ?o . ?s ?p ?o"]
        with ThreadPoolExecutor(32) as pool:
            wide = [
                pool.submit(select, node.address, where, f"&algorithm={algorithm}")
                for where in whole
                for node, algorithm in ((asked, "auto"), (asked, "qc"), (partner, "sbv"))
            ]
            narrow = {s: pool.submit(matching, asked.address, 0, s[0]) for s in statements[:20]}
        assert [getattr(query.exception(), "status", None) for query in wide] == [503] * len(wide)
        answered = [statement for statement, query in narrow.items() if not query.exception()]
        assert 0 < len(answered) < len(narrow)
        for statement, query in narrow.items():
            assert query.result() == [statement] if statement in answered else query.exception().status == 503

        # One copy of each lost shard comes back, which is no majority of two.
        doomed[0].start()
        post(asked.address, "/recover")
        cluster.settle()
        post(asked.address, "/update?lang=sparql", "DELETE WHERE { ?s ?p <urn:o0> }")
        for where in whole:
            assert len(select(partner.address, where)) == len(statements) - 1
