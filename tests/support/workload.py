"""Clients that insert, remove and query over HTTP while faults happen, and record it all in a History."""

import http.client
import json
import random
import threading
import time
from collections import Counter, defaultdict
from contextlib import closing, suppress
from itertools import count

from tests.support.history import History
from tests.support.waiting import wait_for

PREDICATES = [f"<urn:p{number}>" for number in range(4)]
OBJECTS = [*(f"<urn:o{number}>" for number in range(8)), *(str(7**power) for power in range(8))]


class Refused(Exception):
    def __init__(self, status, detail):
        super().__init__(f"{status}: {detail}")
        self.status = status


def post(address, path, text="", content_type="text/plain", timeout=90):
    with closing(http.client.HTTPConnection(address, timeout=timeout)) as connection:
        connection.request("POST", path, text.encode(), {"Content-Type": content_type})
        response = connection.getresponse()
        body = response.read()
    if response.status != 200:
        raise Refused(response.status, body.decode())
    return json.loads(body)


def select(address, where, options="", timeout=90):
    """The sorted rows of a SPARQL query, with IRIs in angle brackets and literals bare."""
    answer = post(address, f"/query?lang=sparql{options}", f"SELECT ?s ?p ?o {{ {where} }}", timeout=timeout)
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
        self.history = History()
        self.succeeded = Counter()  # by address and kind
        self.only = None  # the nodes to use, if not every running one
        self._cluster = cluster
        self._surprises = []
        self._statements = []
        self._having = defaultdict(list)
        self._numbers = count()
        self._stopping = threading.Event()
        self._threads = [threading.Thread(target=self._run, args=[seed]) for seed in range(clients)]

    def __enter__(self):
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, failure, *_):
        self._stopping.set()
        for thread in self._threads:
            thread.join()
        assert self._surprises == [], self._cluster.story()
        self.history.check()
        if not failure:
            self._judge()

    def goes_on(self, nodes=None, times=3):
        """Wait until each node has acknowledged more writes and answered more queries."""
        nodes = nodes or self._cluster.running
        wanted = Counter({(node.address, kind): times for node in nodes for kind in ("write", "read")})
        wanted += Counter({key: self.succeeded[key] for key in wanted})
        wait_for(lambda: all(self.succeeded[key] >= n for key, n in wanted.items()), 90, self._cluster.story)

    def write(self, address, statements, removal=False, timeout=90):
        data = " ".join(f"{s} {p} {o} ." for s, p, o in statements)
        text = f"{'DELETE' if removal else 'INSERT'} DATA {{ {data} }}"
        with self.history.writing(statements, removal=removal) as write:
            try:
                post(address, "/update?lang=sparql", text, timeout=timeout)
            except ConnectionRefusedError:
                write.refuse()
                raise
        self.succeeded[address, "write"] += 1

    def read(self, address, place, term, algorithm="auto", timeout=90):
        with self.history.reading(f"of {term} through {address} by {algorithm}") as read:
            if place == 1:
                # A chain of two steps, so that one is in flight when a node dies.
                rows = select(address, f"?s {term} ?o . ?s ?p ?o", f"&algorithm={algorithm}", timeout)
                found = [row for row in rows if row[1] == term]
            else:
                found = matching(address, place, term, f"&algorithm={algorithm}", timeout)
            assert len(found) == len(set(found)), f"{read.label} has a statement twice"
            read.saw(found, among=list(self._having[term]))
        self.succeeded[address, "read"] += 1

    def fresh(self, chance, number=3):
        new = [
            (f"<urn:s{next(self._numbers)}>", chance.choice(PREDICATES), chance.choice(OBJECTS))
            for _ in range(number)
        ]
        for statement in new:
            for term in statement:
                self._having[term].append(statement)
        self._statements += new
        return new

    def _run(self, seed):
        chance = random.Random(seed)
        while not self._stopping.wait(0.01):
            if nodes := self.only or self._cluster.running:
                try:
                    with suppress(OSError, http.client.HTTPException):
                        self._act(chance, chance.choice(nodes).address)
                except Exception as error:
                    if getattr(error, "status", None) != 503:
                        self._surprises.append(repr(error))

    def _act(self, chance, address):
        # A client that hangs on a frozen node would soon leave the others with no load.
        timeout, roll, recent = 6, chance.random(), self._statements[-30:]
        if roll < 0.25 or not recent:
            self.write(address, self.fresh(chance), timeout=timeout)
        elif roll < 0.5:
            self.write(address, set(chance.choices(recent, k=2)), removal=roll < 0.45, timeout=timeout)
        else:
            place = chance.randrange(3)
            algorithm = chance.choice(["auto", "qc", "sbv"])
            self.read(address, place, chance.choice(recent)[place], algorithm, timeout)

    def _views(self):
        views = {}
        for address in (node.address for node in self._cluster.running):
            views[f"subjects at {address}"] = set(select(address, "?s ?p ?o"))
            for place, name, terms in ((1, "predicates", PREDICATES), (2, "objects", OBJECTS)):
                views[f"{name} at {address}"] = {s for term in terms for s in matching(address, place, term)}
        return views

    def _judge(self):
        # A write in doubt may still be on its way to its other keys.
        deadline = time.monotonic() + 60
        self._cluster.settle()
        while len(set(map(frozenset, (views := self._views()).values()))) > 1 and time.monotonic() < deadline:
            time.sleep(0.5)
        self.history.check_converged(views)
        assert any(write.removal for write in self.history.writes) and all(views.values())
        for node in self._cluster.nodes:
            assert "Traceback" not in node.log(), node.log()
