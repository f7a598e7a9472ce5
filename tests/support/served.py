"""Real nodes on a thread of their own, and a plain HTTP client, for tests that use blocking tools."""

import asyncio
import http.client
import json
import threading
from contextlib import contextmanager
from dataclasses import dataclass
from urllib.parse import urlencode

from tests.support.nodes import network


@dataclass
class Reply:
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    @property
    def text(self):
        return self.body.decode()

    @property
    def json(self):
        return json.loads(self.body)

    @property
    def type(self):
        return self.headers.get_content_type()

    def ok(self):
        assert self.status < 300, self.body
        return self

    def problem(self, status):
        """The detail of the error that this must be."""
        assert (self.status, self.type) == (status, "application/problem+json"), self.body[:500]
        return self.json["detail"]


class Client:
    """It sends only the headers that it is given, so a test sees what any client would."""

    def __init__(self, url, secret=None):
        self.url = url
        self.secret = secret

    def using(self, secret):
        return Client(self.url, secret)

    def connect(self):
        return http.client.HTTPConnection(self.url.removeprefix("http://"), timeout=120)

    def send(self, method, path, body=None, headers=None, /, **parameters):
        secret = {"Authorization": f"Bearer {self.secret}"} if self.secret else {}
        target = f"{path}?{urlencode(parameters, doseq=True)}" if parameters else path
        connection = self.connect()
        try:
            body = body.encode() if isinstance(body, str) else body
            connection.request(method, target, body, {**secret, **(headers or {})})
            response = connection.getresponse()
            return Reply(response.status, response.headers, response.read())
        finally:
            connection.close()

    def get(self, path, /, headers=None, **parameters):
        return self.send("GET", path, None, headers, **parameters)

    def post(self, path, body="", headers=None, **parameters):
        return self.send("POST", path, body, headers, **parameters)

    def publish(self, document, **parameters):
        return self.post("/publish", document, **parameters).ok().json

    def update(self, text, **parameters):
        return self.post("/update", text, **parameters).ok().json

    def rows(self, text, **parameters):
        """The answer's rows, sorted, as tuples of terms in N-Triples."""
        reply = self.post("/query", text, {"Accept": "text/tab-separated-values"}, **parameters).ok()
        return sorted(tuple(line.split("\t")) for line in reply.text.split("\n")[1:-1])

    def ask(self, text, **parameters):
        return self.post("/query", text, **parameters).ok().json["boolean"]


class Served(Client):
    """A client of the first node. `clients` has one for each."""

    def __init__(self, nodes, loop):
        super().__init__(nodes[0].url)
        self.nodes = nodes
        self.clients = [Client(node.url) for node in nodes]
        self._loop = loop

    def run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result()

    def emptied(self):
        self.using(self.nodes[0].network_key).update("CLEAR ALL")
        return self


@contextmanager
def served(folder, nodes=1, **settings):
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    opening = network(folder, nodes, **settings)
    try:
        running = Served(asyncio.run_coroutine_threadsafe(opening.__aenter__(), loop).result(), loop)
        try:
            yield running
        finally:
            running.run(opening.__aexit__(None, None, None))
    finally:
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


def key_file(folder):
    path = folder / "network.key"
    path.write_text("7" * 64)
    path.chmod(0o600)
    return path
