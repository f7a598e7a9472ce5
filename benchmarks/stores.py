"""Atlas and its peers as servers on loopback, behind one interface."""

import json
import shutil
import subprocess
import sys
import threading
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from http.client import HTTPConnection
from pathlib import Path
from typing import Self
from urllib.parse import urlencode
from urllib.request import Request, urlopen

from tests.support.processes import ATLAS, ROOT, Cluster, NodeProcess, free_port

QUERY_HEADERS = {
    "Content-Type": "application/x-www-form-urlencoded",
    "Accept": "application/sparql-results+json, application/n-triples",
}
_GRAPH = "urn:benchmark"
# A node is idle after so many seconds in which it used under a tenth of a processor.
_QUIET_SECONDS, _BUSY_TICKS = 4, 10


class Server:
    name: str
    query_path = update_path = "/sparql"
    parameters: tuple[tuple[str, str], ...] = ()

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True)
        self.folder = folder
        self.port = free_port()
        self._process: subprocess.Popen[bytes] | None = None
        self._connection: HTTPConnection | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stop()
        shutil.rmtree(self.folder)

    def load(self, document: Path) -> float:
        """Start the server with the document in it, and return the seconds that loading took."""
        raise NotImplementedError

    def disk(self) -> int:
        return sum(path.stat().st_blocks * 512 for path in self.folder.rglob("*") if path.is_file())

    def query(self, text: str) -> bytes:
        return self._post(self.query_path, "query", text)

    def update(self, text: str) -> bytes:
        return self._post(self.update_path, "update", text)

    def rows(self, text: str) -> Counter[frozenset[tuple[str, str]]]:
        bindings = json.loads(self.query(text))["results"]["bindings"]
        return Counter(frozenset((name, term["value"]) for name, term in row.items()) for row in bindings)

    def reconnect(self, seconds: float = 600) -> None:
        """Servers close idle connections, so each series of requests opens its own."""
        if self._connection:
            self._connection.close()
        self._connection = HTTPConnection("127.0.0.1", self.port, timeout=seconds)
        self._connection.connect()

    def abandon(self) -> None:
        """End a query that is no longer waited for. A peer would go on with it, so it is restarted."""
        if self._connection:
            self._connection.close()
        if self._process:
            self._stop()
            self._serve(*self._process.args)

    def _post(self, path: str, field: str, text: str) -> bytes:
        assert self._connection, "reconnect first"
        self._connection.request(
            "POST", path, urlencode([(field, text), *self.parameters]).encode(), QUERY_HEADERS
        )
        response = self._connection.getresponse()
        body = response.read()
        if response.status >= 300:
            raise RuntimeError(f"{self.name} answered {response.status}: {body[:300]!r}")
        return body

    def _serve(self, *command: str | Path) -> None:
        quiet = subprocess.DEVNULL
        self._process = subprocess.Popen(command, cwd=self.folder, stdout=quiet, stderr=quiet)
        for _ in range(1200):
            try:
                self.reconnect()
                self.query("ASK { <urn:s> <urn:p> <urn:o> }")
                return
            except OSError:
                time.sleep(0.1)
        raise RuntimeError(f"{self.name} did not start")

    def _stop(self) -> None:
        if self._process:
            self._process.kill()
            self._process.wait()


class _ClusterFrom(Cluster):
    """Nodes that run the code in some folder."""

    def __init__(self, source: Path, folder: Path, nodes: int, flags: Sequence[str]) -> None:
        super().__init__(folder, nodes, *flags)
        self.prefix = "env", "PYTHONSAFEPATH=1", f"PYTHONPATH={source}"

    def new_node(self, number: int) -> NodeProcess:
        node = super().new_node(number)
        node.prefix = self.prefix
        return node


class Atlas(Server):
    name = "Atlas"

    def __init__(self, folder: Path, nodes: int = 1, flags: Sequence[str] = (), source: Path = ROOT) -> None:
        super().__init__(folder)
        self._cluster = _ClusterFrom(source, folder, nodes, flags).__enter__()
        self.url = self._cluster.urls[0]
        self.ports = [int(url.rpartition(":")[2]) for url in self._cluster.urls]
        self.port = self.ports[0]
        self.peak_heap = 0

    def load(self, document: Path) -> float:
        with self.watching_heap():
            return _timed(*self._cluster.prefix, *ATLAS, "publish", "--url", self.url, document)

    def put(self, graph: str, document: bytes) -> None:
        address = f"{self.url}/store?{urlencode({'graph': graph})}"
        urlopen(Request(address, document, {"Content-Type": "application/n-triples"}, method="PUT")).close()

    def grow(self) -> str:
        """Add a node, wait until it has its shards, and return its URL."""
        (node,) = self._cluster.add()
        self._cluster.settle(3600)
        return node.url

    def await_idle(self) -> float:
        """Wait for compaction to end, as `oxigraph optimize` is waited for. Returns the seconds taken."""

        def ticks() -> int:
            stats = (
                Path(f"/proc/{node.process.pid}/stat").read_text().split() for node in self._cluster.nodes
            )
            return sum(int(fields[13]) + int(fields[14]) for fields in stats)

        started, quiet = time.monotonic(), 0
        while quiet < _QUIET_SECONDS:
            before = ticks()
            time.sleep(1)
            quiet = quiet + 1 if ticks() - before < _BUSY_TICKS * len(self.ports) else 0
        return time.monotonic() - started - quiet

    @contextmanager
    def watching_heap(self) -> Iterator[None]:
        ended = threading.Event()
        watcher = threading.Thread(target=self._watch_heap, args=(ended,))
        watcher.start()
        try:
            yield
        finally:
            ended.set()
            watcher.join()

    def _watch_heap(self, until: threading.Event) -> None:
        """Anonymous resident memory: mapped files and the page cache are not heap."""
        status = Path(f"/proc/{self._cluster.nodes[0].process.pid}/status")
        while status.exists() and not until.wait(0.02):
            kilobytes = int(status.read_text().split("RssAnon:")[1].split()[0])
            self.peak_heap = max(self.peak_heap, kilobytes * 1024)

    def _stop(self) -> None:
        self._cluster.__exit__()


class Oxigraph(Server):
    name = "Oxigraph"
    query_path, update_path = "/query", "/update"

    def load(self, document: Path) -> float:
        program = Path(sys.executable).with_name("oxigraph")
        seconds = _timed(program, "load", "--location", self.folder, "--file", document)
        _timed(program, "optimize", "--location", self.folder)
        self._serve(program, "serve", "--location", self.folder, "--bind", f"127.0.0.1:{self.port}")
        return seconds


class Virtuoso(Server):
    name = "Virtuoso"
    parameters = (("default-graph-uri", _GRAPH),)

    @staticmethod
    def is_installed() -> bool:
        return bool(shutil.which("virtuoso-t") and shutil.which("isql-vt"))

    def load(self, document: Path) -> float:
        sql = f"127.0.0.1:{free_port()}"
        settings = f"""
            [Database]
            DatabaseFile = virtuoso.db
            TransactionFile = virtuoso.trx
            [Parameters]
            ServerPort = {sql}
            DisableUnixSocket = 1
            DirsAllowed = ., {document.parent}
            NumberOfBuffers = 340000
            MaxDirtyBuffers = 250000
            MaxQueryMem = 2G
            ThreadsPerQuery = 2
            [HTTPServer]
            ServerPort = 127.0.0.1:{self.port}
            ServerThreads = 10
            MaxKeepAlives = 10
            KeepAliveTimeout = 60
            [SPARQL]
            ResultSetMaxRows = 10000000
        """
        (self.folder / "virtuoso.ini").write_text("\n".join(map(str.strip, settings.splitlines())))
        self._serve("virtuoso-t", "-f", "-c", "virtuoso.ini")
        script = f"ld_dir('{document.parent}', '{document.name}', '{_GRAPH}'); rdf_loader_run(); checkpoint;"
        return _timed("isql-vt", sql, "dba", "dba", f"exec={script}")


def _timed(*command: str | Path) -> float:
    started = time.perf_counter()
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed: {done.stderr}")
    return time.perf_counter() - started
