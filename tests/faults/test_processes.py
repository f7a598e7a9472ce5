"""The five promises, on real processes that are killed, frozen, wiped and moved under load."""

import random
from concurrent.futures import ThreadPoolExecutor

from tests.support.processes import Cluster, free_port
from tests.support.waiting import wait_for
from tests.support.workload import Refused, Workload, matching, post, select


def members(node):
    return {member["id"]: member for member in node.status()["members"]}


def test_a_killed_a_frozen_and_a_wiped_node_lose_nothing(tmp_path):
    with Cluster(tmp_path, 4, "--repair-after", "600") as cluster, Workload(cluster) as load:
        killed, frozen, wiped, _ = cluster.nodes
        load.goes_on()

        killed.kill()
        load.goes_on()
        killed.start()
        load.goes_on()
        cluster.settle()

        frozen.freeze()
        load.only = [node for node in cluster.nodes if node is not frozen]
        load.goes_on(load.only, times=10)
        # These wait in its socket, and are the first thing that it sees, with leases that seem fresh.
        with ThreadPoolExecutor(8) as pool:
            load.write(killed.address, missed := load.fresh(random.Random(0), 8))
            reads = [pool.submit(load.read, frozen.address, 0, subject) for subject, _, _ in missed]
            wait_for(lambda: all(read.running() for read in reads))
            frozen.thaw()
        assert all(isinstance(read.exception(), Refused | None) for read in reads)
        load.only = None
        load.goes_on()
        cluster.settle()

        old = wiped.status()["id"]
        wiped.wipe()
        wiped.start("--join", killed.address)
        load.goes_on()
        assert wiped.status()["id"] != old
        post(killed.address, f"/evict?id={old}")
        cluster.settle()
        assert len(members(killed)) == 4


def test_a_whole_network_restarts_even_at_new_addresses(tmp_path):
    with Cluster(tmp_path, 3) as cluster, Workload(cluster) as load:
        load.goes_on()
        for node in cluster.nodes:
            node.process.kill()
        for node in cluster.nodes:
            node.kill()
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
