"""All requests share --max-memory, and what is running can be listed and stopped."""

import asyncio
import resource
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

import atlas as sdk
from atlas.errors import Cancelled, LimitExceeded, MemoryBusy
from atlas.host import usable_memory
from atlas.limits import GB, KB, MB, MemoryPool
from atlas.server.admission import AdmittedBudget, Lane
from tests.api.test_limits import NUMBERS, SLOW, metric
from tests.support.processes import Cluster
from tests.support.served import Client
from tests.support.waiting import wait_for


async def test_a_request_waits_for_memory_that_others_hold():
    pool, lane, tries = MemoryPool(30 * MB), Lane("heavy queries", 4), []
    first, second, small = (AdmittedBudget(60, GB, lane, pool) for _ in range(3))

    async def work():
        tries.append(pool.taken)
        second.afford(4 * MB, "a table")
        return "done"

    first.afford(8 * MB, "a table")
    waiting = asyncio.create_task(second.patiently(work))
    while not pool.waiting:
        await asyncio.sleep(0.01)
    small.afford(100 * KB, "a look-up")
    with pytest.raises(MemoryBusy):
        small.afford(1 * MB, "a table that would jump the queue")
    with pytest.raises(LimitExceeded, match="--max-memory is 30 MB"):
        small.afford(16 * MB, "a table that could never fit")
    first.abandon()
    assert (await waiting, len(tries)) == ("done", 2)
    second.abandon()
    assert pool.taken == 0


def test_a_container_limits_the_default(tmp_path):
    for name, text in {
        "proc/self/cgroup": "0::/a/b",
        "sys/fs/cgroup/a/b/memory.max": "max",
        "sys/fs/cgroup/a/memory.max": str(300 * MB),
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert usable_memory(tmp_path) == 300 * MB


@pytest.mark.skipif(sys.platform != "linux", reason="it limits another process, and reads /proc")
def test_sorts_and_stalled_readers_fit_under_a_real_cap(tmp_path):
    pairs = "SELECT * { ?a ?p ?x . ?b ?q ?y FILTER(?y < 100) }"  # 300,000 rows, and 100 MB of JSON
    sort = f"SELECT (COUNT(?b) AS ?n) {{ {{ {pairs} ORDER BY DESC(?x) ?y OFFSET 1 }} }}"
    with Cluster(tmp_path, 1, "--max-memory", "192MB") as cluster, ThreadPoolExecutor(8) as pool:
        atlas, process = Client(cluster.urls[0]), cluster.nodes[0].process.pid

        def used(name):
            return int(Path(f"/proc/{process}/status").read_text().split(name + ":")[1].split()[0]) * KB

        atlas.publish(NUMBERS)
        assert (
            len({reply.ok().text for reply in pool.map(lambda _: atlas.post("/query", sort), range(2))}) == 1
        )
        # The cap is on address space, of which each new thread takes far more than it uses.
        cap, before = used("VmData") + 512 * MB, used("VmHWM")
        resource.prlimit(process, resource.RLIMIT_DATA, (cap, cap))
        for reply in pool.map(lambda _: atlas.post("/query", sort), range(8)):
            assert "299999" in reply.ok().text
        with ExitStack() as stack:
            for _ in range(36):
                stack.enter_context(closing(atlas.connect())).request("POST", "/query", pairs)
            wait_for(lambda: metric(atlas, "atlas_reserved_memory") == 192 * MB)
            assert atlas.ask("ASK { <urn:s:7> <urn:p> 7 }")
        wait_for(lambda: metric(atlas, "atlas_reserved_memory") == 0)
        assert used("VmHWM") < before + 192 * MB


def test_a_query_is_listed_and_cancelled_through_another_node(atlas):
    atlas.publish(NUMBERS)
    key = atlas.nodes[0].network_key
    operator = atlas.clients[1].using(key)
    with ThreadPoolExecutor(1) as pool, sdk.connect(atlas.url, secret=key) as store:
        slow = pool.submit(store.query, SLOW)
        wait_for(lambda: operator.get("/queries").ok().json["queries"])
        with sdk.connect(operator.url, secret=key) as other:
            [running] = other.queries()
            assert (running["kind"], running["text"]) == ("query", SLOW)
            assert running["node"] == atlas.nodes[0].overlay.me.address
            other.cancel(running["id"])
        with pytest.raises(Cancelled):
            slow.result(30)
    assert operator.get("/queries").json == {"queries": []}
    assert "nothing is running" in operator.send("DELETE", f"/queries/{running['id']}").problem(404)
