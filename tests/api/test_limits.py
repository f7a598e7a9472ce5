"""Too much is refused by name, and the node goes on serving."""

import asyncio
import gzip
import http.client
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from urllib.parse import quote

import pytest

from atlas.errors import Overloaded
from atlas.limits import INLINE_ROWS, KB, MB, Limits
from atlas.server.api import answers
from atlas.server.requests.admission import AdmittedBudget, Lane
from tests.support.processes import Cluster
from tests.support.served import Client, served
from tests.support.waiting import wait_for

NUMBERS = "".join(f"<urn:s:{number}> <urn:p> {number} .\n" for number in range(3_000))
LOOK_UP = "SELECT ?o { <urn:s:7> <urn:p> ?o }"
# Nine million hashes: far longer than any test waits, yet within the memory limit.
SLOW = "SELECT (COUNT(*) AS ?n) { ?a ?p ?x . ?b ?q ?y FILTER (SHA512(CONCAT(STR(?a), STR(?b))) < STR(?x)) }"


def metric(client, series):
    lines = client.get("/metrics").text.splitlines()
    return next((float(line.split()[-1]) for line in lines if line.startswith(series + " ")), 0)


def working(client, lane):
    return metric(client, f'atlas_work{{lane="{lane}"}}')


def test_each_size_limit_names_itself(tmp_path):
    limits = Limits(max_query_size=KB, max_update_size=4 * KB, max_term_size=2 * KB, max_upload_size=64 * KB)
    long_query, long_update = "ASK {} #" + "é" * 600, "CLEAR ALL #" + "x" * 5 * KB
    form, gzipped = {"Content-Type": "application/x-www-form-urlencoded"}, {"Content-Encoding": "gzip"}
    long_term = f'<urn:s> <urn:p> "{"x" * 3 * KB}" .'
    with served(tmp_path, limits=limits) as atlas:
        refusals = {
            "--max-query-size is 1 KB": [
                atlas.post("/query", long_query),
                atlas.get("/sparql", query=long_query),
                atlas.post("/sparql", "query=" + quote(long_query), form),
                atlas.post("/query", gzip.compress(long_query.encode()), gzipped),
                atlas.post("/query", iter([long_query.encode()])),
            ],
            "--max-update-size is 4 KB": [
                atlas.post("/update", long_update),
                atlas.post("/sparql", "update=" + quote(long_update), form),
            ],
            "--max-term-size": [
                atlas.post("/publish", long_term),
                atlas.post("/update", f"INSERT DATA {{ {long_term} }}"),
            ],
            "--max-upload-size": [
                atlas.post("/publish", NUMBERS),
                atlas.post("/publish", iter([NUMBERS.encode()])),
                atlas.post("/publish", gzip.compress(NUMBERS.encode())),
            ],
        }
        for flag, replies in refusals.items():
            assert [flag in reply.problem(413) for reply in replies] == [True] * len(replies), flag
        assert not atlas.ask("ASK { ?s ?p ?o }")
        wait_for(lambda: not any(atlas.nodes[0].scratch.iterdir()))


def test_hostile_sizes_are_refused_while_look_ups_go_on(tmp_path):
    bomb = gzip.compress(b" " * (16 * MB)) * 256  # 4 GB of blanks in 4 MB
    with Cluster(tmp_path, 1) as cluster, ThreadPoolExecutor(8) as pool:
        atlas = Client(cluster.urls[0])
        atlas.publish("\n".join(NUMBERS.splitlines()[:1_000]))
        requests = [
            ("--max-query-memory", "/query", "SELECT * { ?a ?b ?c . ?d ?e ?f . ?g ?h ?i }", None),
            ("--max-nesting", "/query", "ASK " + "{" * 100_000 + "}" * 100_000, None),
            ("--max-nesting", "/query", "ASK { FILTER " + "(" * 100_000 + "1" + ")" * 100_000 + "}", None),
            ("bomb", "/publish", bomb, {"Content-Encoding": "gzip"}),
            ("--max-update-size", "/update", bomb, {"Content-Encoding": "gzip"}),
        ]
        replies = [(cause, pool.submit(atlas.post, *request)) for cause, *request in requests]
        while True:
            assert len(atlas.rows(LOOK_UP)) == 1
            if all(reply.done() for _, reply in replies):
                break
        for cause, reply in replies:
            assert cause in reply.result().problem(413)
        with open(f"/proc/{cluster.nodes[0].process.pid}/status") as status:
            peak_kb = next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
        assert peak_kb * KB < Limits().max_query_memory


def test_a_deadline_is_504(atlas):
    atlas.publish(NUMBERS)
    assert "0.2 seconds" in atlas.post("/query", SLOW, timeout=0.2).problem(504)
    assert working(atlas, "heavy") == working(atlas, "requests") == 0


def test_a_closed_connection_stops_the_work(atlas):
    atlas.publish(NUMBERS)
    left = 'atlas_http_request_seconds_count{route="/query",status="499"}'
    before = metric(atlas, left)
    with closing(atlas.connect()) as connection:
        connection.request("POST", "/query", SLOW)
        wait_for(lambda: working(atlas, "heavy") == 1)
    wait_for(lambda: metric(atlas, left) == before + 1, 30)
    assert working(atlas, "heavy") == 0


def test_overload_is_503_and_stalled_uploads_hold_up_no_query(atlas):
    with ExitStack() as stack:
        for _ in range(256):
            connection = stack.enter_context(closing(atlas.connect()))
            connection.request("POST", "/publish", "<urn:s> <urn:p> 1 .", {"Content-Length": "1000"})
        wait_for(lambda: working(atlas, "uploads") == 256)
        refused = atlas.post("/publish", "")
        assert "uploads" in refused.problem(503)
        assert refused.headers["Retry-After"]
        assert atlas.ask("ASK {}")
    wait_for(lambda: working(atlas, "uploads") == 0)
    assert not atlas.ask("ASK { ?s ?p ?o }")


async def test_light_work_passes_a_full_lane_of_heavy_work():
    lane, go_on = Lane("heavy queries", 1, queue=1), threading.Event()
    running, waiting, refused, light = (AdmittedBudget(60, MB, lane) for _ in range(4))
    branches = asyncio.gather(*(running.run(go_on.wait, INLINE_ROWS) for _ in range(2)))
    queued = asyncio.create_task(waiting.run(lambda: "queued", INLINE_ROWS))
    await asyncio.sleep(0)
    with pytest.raises(Overloaded):
        await refused.run(str, INLINE_ROWS)
    assert await light.run(lambda: "light", 1) == "light"
    go_on.set()
    await branches
    assert not queued.done()
    running.release()
    assert await queued == "queued"
    for budget in (waiting, refused, light):
        budget.release()
    assert lane.occupants == 0


def test_a_failure_after_the_first_byte_aborts_the_connection(atlas, monkeypatch):
    def breaking(*_):
        yield b"s\r\n"
        raise OSError("the writer broke")

    atlas.publish(NUMBERS)
    monkeypatch.setattr(answers, "write", breaking)
    with pytest.raises((http.client.IncompleteRead, ConnectionError)):
        atlas.post("/query", "SELECT ?s { ?s ?p ?o }", {"Accept": "text/csv"})
