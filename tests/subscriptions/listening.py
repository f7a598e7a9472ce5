"""A subscriber that speaks plain server-sent events, and insists that each event is news."""

import asyncio
import json
from contextlib import asynccontextmanager

import aiohttp

from tests.support.nodes import network
from tests.support.waiting import until

PREFIX = "PREFIX : <http://example.org/> PREFIX rdfs: <http://www.w3.org/2000/01/rdf-schema#>\n"
NAMESPACE = " using namespace e=&http://example.org/"


def rows_of(result):
    names = result["head"]["vars"]
    return [
        tuple(row.get(name, {}).get("value", "").removeprefix("http://example.org/") for name in names)
        for row in result["results"]["bindings"]
    ]


class Listener:
    def __init__(self, response):
        self.rows = None
        self.events = []
        self.error = None
        self.response = response
        self.task = asyncio.create_task(self._read())

    async def _read(self):
        async for line in self.response.content:
            if line.startswith(b"event: "):
                kind = line[7:].strip().decode()
            elif line.startswith(b"data: "):
                self._apply(kind, json.loads(line[6:]))

    def _apply(self, kind, data):
        if kind == "error":
            self.error = data
            return
        rows = rows_of(data)
        assert len(rows) == len(set(rows))
        assert (kind == "snapshot") == (self.rows is None)
        if kind == "snapshot":
            self.rows = set(rows)
            return
        assert rows and all((row in self.rows) == (kind == "removed") for row in rows), (kind, rows)
        self.rows ^= set(rows)
        self.events.append((kind, set(rows)))

    async def reaches(self, expected):
        expected = set(expected)
        try:
            await until(lambda: self.rows == expected or self.task.done())
        finally:
            if self.task.done():
                self.task.result()
            assert (self.rows, self.error) == (expected, None)

    def close(self):
        self.task.cancel()
        self.response.close()


class Client:
    def __init__(self, session):
        self.session = session
        self.listeners = []

    async def subscribe(self, url, query, **options):
        return await self.session.get(url + "/subscribe", params={"query": query, **options})

    async def listen(self, url, query, **options):
        response = await self.subscribe(url, query, **options)
        assert response.status == 200, await response.text()
        self.listeners.append(listener := Listener(response))
        await until(lambda: listener.rows is not None)
        return listener

    async def query(self, url, query, **options):
        async with self.session.get(url + "/query", params={"query": query, **options}) as response:
            assert response.status == 200, await response.text()
            return set(rows_of(await response.json(content_type=None)))

    async def update(self, url, text, secret=None):
        headers = {"Authorization": f"Bearer {secret}"} if secret else {}
        async with self.session.post(url + "/update", data=PREFIX + text, headers=headers) as response:
            assert response.status == 200, await response.text()


@asynccontextmanager
async def client():
    connector = aiohttp.TCPConnector(limit=0)
    async with aiohttp.ClientSession(connector=connector, read_bufsize=1 << 24) as session:
        made = Client(session)
        try:
            yield made
        finally:
            for listener in made.listeners:
                listener.close()


@asynccontextmanager
async def clients(folder, nodes, **settings):
    async with network(folder, nodes, **settings) as started, client() as made:
        yield started, made
