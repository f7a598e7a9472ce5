"""The five promises across a real partition, with every node guarded by a network key."""

import random
from concurrent.futures import ThreadPoolExecutor

from atlas.overlay.keyfile import write_key
from tests.support.namespaces import ClusterOnHosts, hosts
from tests.support.workload import Workload


def test_the_minority_refuses_the_majority_goes_on_and_both_agree_afterwards(tmp_path):
    write_key(key := tmp_path / "network.key")
    chance = random.Random(0)
    with (
        hosts(3) as network,
        ClusterOnHosts(tmp_path, network, "--key-file", key, "--open", "--repair-after", "2") as cluster,
        Workload(cluster, clients=4) as load,
    ):
        alone, *majority = cluster.nodes
        load.goes_on()

        network.cut([0], [1, 2])
        network.cut([1, 2], [0])
        load.only = majority
        load.write(majority[0].address, unseen := load.fresh(chance))
        with ThreadPoolExecutor() as pool:
            attempts = [pool.submit(load.read, alone.address, at, term) for at, term in enumerate(unseen[0])]
            attempts.append(pool.submit(load.write, alone.address, load.fresh(chance)))
            attempts.append(pool.submit(load.write, alone.address, unseen[:1], removal=True))
        assert [getattr(attempt.exception(), "status", None) for attempt in attempts] == [503] * 5
        load.goes_on(majority)

        network.heal()
        load.only = None
        load.goes_on()
        cluster.settle()

        # One link fails in one direction, so each of the two has a majority with the third.
        network.cut([1], [2])
        load.goes_on([alone], times=10)
        network.heal()
        load.goes_on()
