"""The five promises across a real partition, with every node guarded by a network key."""

from concurrent.futures import ThreadPoolExecutor

from atlas.overlay.keyfile import write_key
from tests.support.namespaces import ClusterOnHosts, hosts
from tests.support.workload import Workload


def test_the_minority_refuses_the_majority_goes_on_and_both_agree_afterwards(tmp_path):
    write_key(key := tmp_path / "network.key")
    with (
        hosts(3) as network,
        ClusterOnHosts(tmp_path, network, "--key-file", key, "--open", "--repair-after", "2") as cluster,
        Workload(cluster, clients=4) as load,
    ):
        alone = cluster.leader
        majority = [node for node in cluster.nodes if node is not alone]
        here, there = [cluster.nodes.index(alone)], [cluster.nodes.index(node) for node in majority]
        load.goes_on()

        network.cut(here, there)
        network.cut(there, here)
        load.only = majority
        load.write(majority[0].address)
        with ThreadPoolExecutor() as pool:
            attempts = [pool.submit(request, alone.address) for request in (load.read, load.write)]
        assert [getattr(attempt.exception(), "status", None) for attempt in attempts] == [503] * 2
        load.goes_on(majority)

        network.heal()
        load.only = None
        load.goes_on()
        cluster.settle()

        # One link fails in one direction, so each of the two has a majority with the third.
        network.cut(there[:1], there[1:])
        load.only = [alone]
        load.goes_on([alone], times=10)
        network.heal()
        load.only = None
        load.goes_on()
