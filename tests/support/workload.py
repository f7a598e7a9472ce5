"""Clients that send the requests of `requests.py` over plain HTTP while faults happen."""

import http.client
import json
import random
import threading
from collections import Counter
from contextlib import closing, suppress

from tests.support.requests import ALGORITHMS, EVERYTHING, Requests
from tests.support.waiting import wait_for

# A client that hangs on a frozen node would soon leave the others with no load.
_PATIENCE_SECONDS = 6
_MAX_ATTEMPTS = 3
_BROKEN_OFF = (OSError, http.client.HTTPException)


class Refused(Exception):
    def __init__(self, status, detail):
        super().__init__(f"{status}: {detail}")
        self.status = status


def _exchange(address, path, text, headers, timeout):
    """The JSON of the reply, and the version that it names."""
    with closing(http.client.HTTPConnection(address, timeout=timeout)) as connection:
        connection.request("POST", path, text.encode(), {"Content-Type": "text/plain", **headers})
        response = connection.getresponse()
        body = response.read()
    if response.status != 200:
        raise Refused(response.status, body.decode())
    return json.loads(body), response.headers["Atlas-Version"]


def post(address, path, text="", timeout=90):
    return _exchange(address, path, text, {}, timeout)[0]


def select(address, where, options="", timeout=90):
    """The sorted rows of a SPARQL query, with IRIs in angle brackets and literals bare."""
    return _rows(post(address, f"/query?lang=sparql{options}", f"SELECT ?s ?p ?o {{ {where} }}", timeout))


def _rows(answer):
    shown = {"uri": "<{}>", "literal": "{}"}
    return sorted(
        tuple(shown[row[name]["type"]].format(row[name]["value"]) if name in row else None for name in "spo")
        for row in answer["results"]["bindings"]
    )


def matching(address, place, term, options="", timeout=90):
    """The statements that have `term` at `place`, read from that place's index."""
    pattern = " ".join(term if at == place else name for at, name in enumerate(("?s", "?p", "?o")))
    rows = select(address, pattern, options, timeout)
    return [tuple(value or term for value in row) for row in rows]


class Workload:
    """`with Workload(cluster) as load:` runs until the block ends, and then judges everything."""

    def __init__(self, cluster, clients=3):
        self.requests = Requests()
        self.succeeded = Counter()  # by address and kind
        self.only = None  # the nodes to use, if not every running one
        self._cluster = cluster
        self._versions = []
        self._surprises = []
        self._stopping = threading.Event()
        self._threads = [threading.Thread(target=self._run, args=[seed]) for seed in range(clients)]

    def __enter__(self):
        self.write(self._cluster.running[0].address, self.requests.setup())
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, failure, *_):
        self._stopping.set()
        for thread in self._threads:
            thread.join()
        assert self._surprises == [], self._cluster.story()
        if not failure:
            self._judge()

    def goes_on(self, nodes=None, times=3):
        """Wait until each node has acknowledged more writes and answered more queries."""
        nodes = nodes or self._cluster.running
        wanted = Counter({(node.address, kind): times for node in nodes for kind in ("write", "read")})
        wanted += Counter({key: self.succeeded[key] for key in wanted})
        wait_for(lambda: all(self.succeeded[key] >= n for key, n in wanted.items()), 90, self._cluster.story)

    def write(self, address, write=None, algorithm="auto", timeout=90):
        """One attempt, by default at an increment. At the `timeout` the client hangs up."""
        write = write or self.requests.increment(random)
        headers = {"Idempotency-Key": write.name} | (
            {"Authorization": "Bearer mine"} if write.has_secret else {}
        )
        self.requests.sending(write)
        try:
            path = f"/update?lang=sparql&algorithm={algorithm}"
            report, version = _exchange(address, path, write.text, headers, timeout)
        except Refused as refusal:
            if "WriteInDoubt" not in str(refusal):
                self.requests.refused(write, refusal.status)
            raise
        self.requests.acknowledged(write, int(version), report["inserted"])
        self._versions.append(int(version))
        self.succeeded[address, "write"] += 1

    def read(self, address, read=None, algorithm="auto", at=None, timeout=90):
        """By default of the counters."""
        read = read or self.requests.read_of(["counter0", "counter1"])
        read.name = f"a read by {algorithm} through {address}"
        if at is None:
            read.began = self.requests.now()
        path = f"/query?lang=sparql&algorithm={algorithm}" + ("" if at is None else f"&at={at}")
        answer, version = _exchange(address, path, read.text, {}, timeout)
        self.requests.answered(read, _rows(answer), int(version) if at is None else at)
        self.succeeded[address, "read"] += 1

    def _run(self, seed):
        chance = random.Random(seed)
        while not self._stopping.wait(0.01):
            try:
                (self._keep_writing if chance.random() < 0.5 else self._read_anything)(chance)
            except Exception as error:
                self._surprises.append(repr(error))

    def _any_address(self, chance):
        return chance.choice(self.only or self._cluster.running or self._cluster.nodes).address

    def _keep_writing(self, chance):
        """A write that fails is repeated anywhere, and so are half of those that the client hangs up on."""
        write, hangs_up = self.requests.any_write(chance), chance.random() < 0.25
        algorithm = chance.choice(ALGORITHMS)
        timeouts = [chance.uniform(0.001, 0.03)] * hangs_up + [_PATIENCE_SECONDS] * _MAX_ATTEMPTS
        for timeout in timeouts[: 1 if hangs_up and chance.random() < 0.5 else None]:
            try:
                self.write(self._any_address(chance), write, algorithm, timeout)
                break
            except (Refused, *_BROKEN_OFF) as error:
                if getattr(error, "status", 503) != 503:
                    break

    def _read_anything(self, chance):
        read, algorithm = self.requests.any_read(chance), chance.choice(ALGORITHMS)
        at = chance.choice(self._versions) if chance.random() < 0.2 else None
        try:
            with suppress(*_BROKEN_OFF):
                self.read(self._any_address(chance), read, algorithm, at, _PATIENCE_SECONDS)
        except Refused as refusal:
            if refusal.status != 503:
                raise

    def _judge(self):
        self._cluster.settle()
        addresses = [node.address for node in self._cluster.running]
        views = {}

        def agree():
            """They may differ for a moment, while a write that a client hung up on is being made."""
            for address in addresses:
                views[address] = _rows(post(address, "/query?lang=sparql", EVERYTHING))
                for place, term in ((1, "<urn:by>"), (1, "<urn:counter0>"), (2, "<urn:nothing>")):
                    due = [row for row in select(address, "?s ?p ?o") if row[place] == term]
                    if matching(address, place, term) != due:
                        return False
            return all(rows == views[addresses[0]] for rows in views.values())

        wait_for(agree, 10, self._cluster.story)
        self.requests.check(views[addresses[0]])
        for node in self._cluster.nodes:
            assert "Traceback" not in node.log(), node.log()
