"""All requests share --max-memory, and what is running can be listed and stopped."""

import asyncio
import gzip
import resource
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

import atlas as sdk
from atlas.errors import Cancelled, LimitExceeded, MemoryBusy
from atlas.host import usable_memory
from atlas.limits import GB, KB, MB, Limits, MemoryPool
from atlas.server.requests.admission import AdmittedBudget, Lane
from tests.api.test_limits import NUMBERS, SLOW, metric
from tests.subscriptions.listening import Listener, clients
from tests.support.processes import Cluster
from tests.support.served import Client, served
from tests.support.waiting import until, wait_for


async def test_a_request_waits_for_memory_that_others_hold():
    pool, lane, tries = MemoryPool(30 * MB), Lane("heavy queries", 4), []
    first, second, small = (AdmittedBudget(60, GB, lane, pool) for _ in range(3))

    async def work():
        tries.append(pool.taken)
        second.check_memory(4 * MB, "a table")
        return "done"

    first.check_memory(8 * MB, "a table")
    waiting = asyncio.create_task(second.patiently(work))
    while not pool.waiting:
        await asyncio.sleep(0.01)
    small.check_memory(100 * KB, "a look-up")
    with pytest.raises(MemoryBusy):
        small.check_memory(1 * MB, "a table that would jump the queue")
    with pytest.raises(LimitExceeded, match="--max-memory is 30 MB"):
        small.check_memory(16 * MB, "a table that could never fit")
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


@pytest.fixture
def small(tmp_path):
    """A node with 8 MB for its requests, and its pool."""
    with served(tmp_path, shard_bits=2, limits=Limits(max_memory=8 * MB)) as network:
        yield network, network.nodes[0].engine.memory


def test_documents_wait_for_memory_however_small_their_files(small):
    node, pool = small
    packed = gzip.compress("".join(f"<urn:s:{n}> <urn:p> <urn:o> .\n" for n in range(3000)).encode())
    assert pool.take(pool.size)
    with ThreadPoolExecutor(8) as threads:
        uploads = [
            threads.submit(node.send, method, "/store", packed, graph=f"urn:{method}{n}")
            for n in range(4)
            for method in ("PUT", "POST")
        ]
        try:
            wait_for(lambda: pool.waiting == len(uploads), 20)
            node.publish("<urn:a> <urn:small> 1 .")
        finally:
            pool.give_back(pool.size)
        assert [each.result().ok().json["statements"] for each in uploads] == [3000] * 8
    wait_for(lambda: pool.taken == 0)


def test_the_bodies_of_updates_share_half_of_the_memory(small):
    node, pool = small
    text = "INSERT DATA { <urn:a> <urn:p> 1 } #" + "x" * (3 * MB // 2)
    with closing(node.connect()) as unfinished:
        unfinished.request("POST", "/update", text, {"Content-Length": str(2 * MB)})
        wait_for(lambda: pool.held > 2.4 * MB, 20)
        packed = {"Content-Encoding": "gzip"}
        assert "no room" in node.post("/update", gzip.compress(text.encode()), packed).problem(503)
        assert not node.ask("ASK { ?s ?p ?o }")
    wait_for(lambda: pool.taken == 0)
    assert "--max-memory" in node.post("/update", gzip.compress(text.encode() * 2), packed).problem(413)
    assert node.update(text)["inserted"] == 1
    wait_for(lambda: pool.taken == 0)


async def test_subscriptions_share_half_of_the_memory(tmp_path):
    def statements(numbers):
        return "INSERT DATA { " + " ".join(f':s{n} :p "{n:0200}" .' for n in numbers) + " }"

    everything = "SELECT * { ?s ?p ?o }"
    async with clients(tmp_path, 1, shard_bits=2, limits=Limits(max_memory=4 * MB)) as ([node], client):
        pool, listeners = node.engine.memory, []
        await client.update(node.url, statements(range(400)))
        for _ in range(30):
            if (response := await client.subscribe(node.url, everything)).status != 200:
                break
            listeners.append(listener := Listener(response))
            await until(lambda: listener.rows and pool.held < len(listeners) * 200 * KB)
        assert response.status == 503 and "--max-memory" in await response.text() and len(listeners) > 5
        assert len(await client.query(node.url, everything)) == 400

        await client.update(node.url, statements(range(400, 800)))
        await until(lambda: all(each.error or len(each.rows) == 800 for each in listeners))
        assert {each.error["status"] for each in listeners if each.error} == {503} and pool.held <= 2 * MB
        for listener in listeners:
            listener.close()
        await until(lambda: pool.taken == 0)


async def test_a_subscription_waits_for_memory_and_misses_nothing(tmp_path):
    async with clients(tmp_path, 1, shard_bits=2) as ([node], client):
        pool, numbers = node.engine.memory, " ".join(f":s{n} :p {n} ." for n in range(100))
        await client.update(node.url, f"INSERT DATA {{ {numbers} }}")
        listener = await client.listen(node.url, "SELECT ?a ?b { ?a ?p ?x . ?b ?q ?y }")
        await until(lambda: pool.taken == pool.held, 20)
        taken = pool.take(pool.size, partly=True)
        await client.update(node.url, "INSERT DATA { :first :p 1 }")
        await until(lambda: pool.waiting, 20)
        await client.update(node.url, "INSERT DATA { :second :p 1 }")
        pool.give_back(taken)
        names = ["first", "second", *(f"s{n}" for n in range(100))]
        await listener.reaches((a, b) for a in names for b in names)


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
