"""Under random writes, the snapshot plus the events equals a fresh query, and equals pyoxigraph's answer."""

import asyncio
import random
from contextlib import suppress

import pyoxigraph
import pytest

from tests.subscriptions.listening import NAMESPACE, PREFIX, client, clients
from tests.support.nodes import settle, start_node
from tests.support.processes import Cluster
from tests.support.seeds import seeds
from tests.support.waiting import until

SPARQL = [
    "SELECT ?a ?c { ?a :p ?b . ?b :q ?c }",
    "SELECT ?a { ?a :p ?b . ?b :p ?c . ?c :p ?a }",
    "SELECT ?a ?n { ?a :p ?b . ?b :size ?n FILTER(?n > 2) }",
    "SELECT ?a ?b ?n { { ?a :p ?b } UNION { ?a :size ?n FILTER(?n < 3) } UNION { ?b :q ?a } }",
    "SELECT ?a { { ?a :p ?x } UNION { ?a :q ?x } { ?x a :A } UNION { ?x :size 1 } }",
    "SELECT ?p ?o { :r1 ?p ?o }",
    "SELECT ?a { ?a ?p ?a }",
    "SELECT ?a { :r0 :p :r1 . ?a a :B }",
    "SELECT ?g ?a { GRAPH ?g { ?a :p ?b } ?b :q ?c }",
    "SELECT ?a ?twice { ?a :size ?n BIND(?n * 2 AS ?twice) VALUES ?a { :r0 :r1 :r2 } }",
    "SELECT ?a ?b { ?a :q ?b { SELECT DISTINCT ?a { ?a :p ?b } } }",
    "SELECT ?a ?b { ?a (:p|^:q)/:p ?b FILTER(?a = :r2 || ?a = :r3) }",
]
OTHERS = [
    (PREFIX + "?a : (?a, :p, ?b) AND (?b, :size, ?n) AND (?n >= 2) OR (?a, :q, :r1)", {}),
    ("select X, Y from e:A{X}.e:p{Y}" + NAMESPACE, {}),
    ("(select X from e:A{X}) union (select X from {X}e:q{Y})" + NAMESPACE, {}),
    (PREFIX + "SELECT ?a ?class { ?a a ?class ; :p ?b }", {"inference": "rdfs"}),
]
QUERIES = [(PREFIX + text, {}) for text in SPARQL] + OTHERS
SCHEMA = [":B rdfs:subClassOf :A", ":q rdfs:subPropertyOf :p", ":q rdfs:domain :B", ":p rdfs:range :A"]


def random_statement(rng):
    a, b = (f":r{rng.randrange(5)}" for _ in range(2))
    choices = [f"{a} :p {b}", f"{a} :q {b}", f"{a} :size {rng.randrange(5)}", f"{a} a :{rng.choice('AB')}"]
    (statement,) = rng.choices([*choices, rng.choice(SCHEMA)], [8, 5, 4, 3, 1])
    return f"GRAPH :g{rng.randrange(2)} {{ {statement} }}" if rng.random() < 0.25 else statement + " ."


class Writes:
    def __init__(self, seed):
        self.rng = random.Random(seed)
        self.judge = pyoxigraph.Store()
        self._stated = set()

    def round(self):
        """Updates that touch different statements, so that they can be sent at once."""
        removed = self.rng.sample(sorted(self._stated), len(self._stated) // 5)
        inserted = sorted({random_statement(self.rng) for _ in range(9)}.difference(removed))
        self._stated = self._stated.difference(removed).union(inserted)
        updates = [f"DELETE DATA {{ {' '.join(removed[at::2])} }}" for at in range(2)]
        updates += [f"INSERT DATA {{ {' '.join(inserted[at::3])} }}" for at in range(3)]
        for update in updates:
            self.judge.update(PREFIX + update)
        return updates

    async def send(self, client, urls, rounds):
        for _ in range(rounds):
            await asyncio.gather(*(client.update(self.rng.choice(urls), update) for update in self.round()))

    async def check(self, client, url, listeners):
        answers = [await client.query(url, text, **options) for text, options in QUERIES]
        for answer, text in zip(answers, SPARQL, strict=False):
            names = [[term.value if term else "" for term in row] for row in self.judge.query(PREFIX + text)]
            assert answer == {
                tuple(name.removeprefix("http://example.org/") for name in row) for row in names
            }
        # One that lags may pass through the right answer on its way, so all must have it at one moment.
        with suppress(AssertionError):
            await until(lambda: [listener.rows for listener in listeners] == answers)
        for listener, answer in zip(listeners, answers, strict=True):
            assert (listener.rows, listener.error, listener.task.done()) == (answer, None, False)


async def listen(client, urls):
    return [
        await client.listen(urls[at % len(urls)], text, **options)
        for at, (text, options) in enumerate(QUERIES)
    ]


@pytest.mark.parametrize("seed", seeds(1, 2))
async def test_events_add_up_on_one_node(tmp_path, seed):
    async with clients(tmp_path, 1, shard_bits=2) as ([node], client):
        writes, listeners = Writes(seed), await listen(client, [node.url])
        for _ in range(15):
            await writes.send(client, [node.url], 1)
            await writes.check(client, node.url, listeners)
        assert sum(bool(listener.events) for listener in listeners) >= len(QUERIES) - 2


async def test_events_add_up_while_shards_move(tmp_path):
    async with clients(tmp_path, 2, replicas=1, shard_bits=3) as (nodes, client):
        writes, urls = Writes(2), [nodes[0].url]
        _, listeners = await asyncio.gather(writes.send(client, urls, 4), listen(client, urls))
        nodes.append(await start_node(tmp_path / "newcomer", nodes[0]))
        await asyncio.gather(writes.send(client, urls, 4), settle(nodes))
        await writes.check(client, urls[0], listeners)
        await asyncio.gather(writes.send(client, urls, 4), nodes[1].leave())
        await nodes.pop(1).stop()
        await writes.send(client, urls, 2)
        await writes.check(client, urls[0], listeners)


@pytest.mark.parametrize("seed", [3, pytest.param(4, marks=pytest.mark.slow)])
async def test_events_add_up_when_a_holder_is_killed_midway(tmp_path, seed):
    with Cluster(tmp_path, 4, "--shard-bits", "4") as cluster:
        async with client() as made:
            writes, urls = Writes(seed), cluster.urls
            victim = cluster.nodes[seed % 4]
            urls.remove(victim.url)
            listeners = await listen(made, urls)
            await writes.send(made, cluster.urls, 4)
            writing = asyncio.create_task(writes.send(made, urls, 5))
            await asyncio.sleep(0.05)
            victim.kill()
            await writing
            await writes.check(made, urls[0], listeners)
            await writes.send(made, urls, 2)
            await writes.check(made, urls[1], listeners)
