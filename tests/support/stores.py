"""Running SPARQL on a set of statements, held by a network or in memory, with no HTTP between."""

from itertools import cycle

from atlas.engine.answer import answer
from atlas.engine.source import Caller
from atlas.engine.updates import run_update
from atlas.languages.sparql import parse_query, parse_update
from atlas.limits import Budget
from atlas.rdf.columns import Quads
from atlas.rdf.terms import DEFAULT_BASE
from tests.support.memory import MemorySource


class _Store:
    async def query(self, text, base=DEFAULT_BASE, **options):
        return await answer(parse_query(text, base=base), self.source(), **options)

    async def update(self, text, base=DEFAULT_BASE, **options):
        return await run_update(parse_update(text, base=base), self.source(), self.sink(), **options)

    async def hold(self, statements):
        """Replace the contents with (s, p, o) or (s, p, o, g) texts."""
        wanted, held = {(*statement, None)[:4] for statement in statements}, await self.contents()
        if wanted != held:
            await self.sink().change(Quads.of(held - wanted) or None, Quads.of(wanted - held) or None)

    async def contents(self):
        found = await self.query("SELECT ?s ?p ?o ?g { { ?s ?p ?o } UNION { GRAPH ?g { ?s ?p ?o } } }")
        return set(zip(*found.columns.values(), strict=True))


class MemoryStore(_Store):
    def __init__(self, statements=(), budget=None):
        self._memory = MemorySource(statements, budget)

    def source(self):
        return self._memory

    sink = source


class NetworkStore(_Store):
    """Each request goes to the next node."""

    def __init__(self, nodes):
        self._nodes = cycle(nodes)

    def source(self):
        return next(self._nodes).engine.source(Budget(120))

    def sink(self):
        return CommittingSink(next(self._nodes).engine)

    async def update(self, text, base=DEFAULT_BASE, **options):
        engine, update = next(self._nodes).engine, parse_update(text, base=base)
        return await committed(engine, lambda source, sink: run_update(update, source, sink, **options))


async def committed(engine, work, caller=None, budget=None):
    """Run `work(source, sink)` as one transaction, and return its result."""
    budget, results = budget or Budget(120), []

    async def attempt():
        results.append(await work(engine.source(budget), engine.sink(caller or Caller(), budget)))
        return b""

    await engine.transact(budget, attempt)
    return results[-1]


class CommittingSink:
    """A sink whose every change is a transaction of its own."""

    def __init__(self, engine, caller=None):
        self._engine, self._caller = engine, caller

    async def change(self, remove=None, insert=None):
        return await committed(self._engine, lambda _, sink: sink.change(remove, insert), self._caller)
