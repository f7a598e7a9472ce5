"""A Source and Sink over a Python set, by brute force: no keys, indexes, plans or network."""

from collections import Counter

from atlas.algebra.query import Conjunction, OneOf, Var
from atlas.engine.lexicon import Lexicon
from atlas.engine.rows import Rows
from atlas.engine.source import UpdateReport, index_order
from atlas.limits import Budget
from atlas.rdf.columns import ANY_GRAPH, DEFAULT_GRAPH, LAST_RESERVED, SYSTEM_GRAPH, Terms, as_ids
from atlas.rdf.terms import is_triple, term_id

SHARD_BITS = 8


def as_rows(names, tuples):
    tuples = list(tuples)
    return Rows({name: as_ids(row[at] for row in tuples) for at, name in enumerate(names)}, len(tuples))


def as_tuples(rows, names):
    return list(zip(*(rows[name].tolist() for name in names), strict=True)) if names else [()] * len(rows)


class MemorySource:
    def __init__(self, statements=(), budget=None):
        self.budget = budget or Budget(3600)
        self.texts = {}
        self.quads = {tuple(self._learn(term) for term in (*statement, None)[:4]) for statement in statements}

    def _learn(self, term):
        if term is None:
            return DEFAULT_GRAPH
        self.texts[term_id(term)] = term
        return term_id(term)

    def contents(self):
        """The quads as text. The default graph is None."""
        return {tuple(self.texts.get(part) for part in quad) for quad in self.quads}

    async def match(self, conjunction, scope, *, seed=None, keep=None, distinct=False, limit=None):
        visible = [quad for quad in self.quads if self._sees(scope, quad[3])]
        solutions = [{}]
        for pattern in conjunction.patterns:
            slots = (*pattern.slots, *([Var(scope.variable)] if scope.variable else []))
            found = [dict(binding) for binding in _bindings(slots, visible)]
            shared = [name for name in found[0] if name in solutions[0]] if found and solutions else []
            by_shared = {}
            for binding in found:
                by_shared.setdefault(tuple(binding[name] for name in shared), []).append(binding)
            solutions = [
                solution | binding
                for solution in solutions
                for binding in by_shared.get(tuple(solution[name] for name in shared), [])
            ]
        if seed is not None:
            allowed = set(as_tuples(seed, list(seed.columns)))
            solutions = [row for row in solutions if tuple(row[name] for name in seed.columns) in allowed]
        names = list(dict.fromkeys([*conjunction.variables, *([scope.variable] if scope.variable else [])]))
        rows = as_rows(names, ([solution[name] for name in names] for solution in solutions))
        for constraint in conjunction.constraints:
            from atlas.engine.expressions import Context, holds

            context = Context(Lexicon(self), self.budget)
            rows = rows.filter(await holds(constraint, rows, context))
        names = [name for name in names if keep is None or name in keep]
        tuples = as_tuples(rows, names)
        return as_rows(names, list(dict.fromkeys(tuples) if distinct else tuples)[:limit])

    @staticmethod
    def _sees(scope, graph):
        if scope.graphs is not None:
            return graph in scope.graphs
        return graph > LAST_RESERVED if scope.variable else graph != SYSTEM_GRAPH

    async def count(self, conjunction, scope, by=()):
        counts = Counter(as_tuples(await self.match(conjunction, scope), by))
        return as_rows(by, counts), as_ids(counts.values())

    async def estimate(self, conjunction):
        return min(len(_bindings(pattern.slots, self.quads)) for pattern in conjunction.patterns)

    async def terms(self, ids):
        return Terms.of(self.texts[identifier] for identifier in ids.tolist() if identifier in self.texts)

    async def first(self, pattern, scope, limit):
        rows = await MemorySource.match(self, Conjunction((pattern,)), scope)
        names = [*index_order(pattern), *filter(None, [scope.variable])]
        return as_rows(names, sorted(as_tuples(rows, names))[:limit])

    async def triple_terms(self, keys, outer, scope):
        return as_ids(identifier for identifier, text in self.texts.items() if is_triple(text))

    async def is_spread(self):
        return False

    def prober(self):
        return None

    async def few_terms(self, ids):
        return {identifier: self.texts[identifier] for identifier in ids if identifier in self.texts}

    async def graphs(self):
        return as_ids(sorted({quad[3] for quad in self.quads if quad[3] > LAST_RESERVED}))

    async def version(self):
        return 0

    async def versions(self):
        versions = [0] * (1 << SHARD_BITS)
        for quad in self.quads:
            versions[quad[0] >> 64 - SHARD_BITS] ^= hash(quad) % (1 << 64)
        return versions

    async def version_of(self, predicates):
        wanted = set(map(term_id, predicates))
        return hash(frozenset(quad for quad in self.quads if quad[1] in wanted)) % (1 << 64)

    async def statements_with(self, predicates):
        wanted = set(map(term_id, predicates))
        found = {quad[:3] for quad in self.quads if quad[1] in wanted and quad[3] != SYSTEM_GRAPH}
        return as_rows("spo", found)

    async def statements(self, shards, graphs=None):
        shards = set(shards)
        chosen = (quad for quad in self.quads if quad[0] >> 64 - SHARD_BITS in shards)
        return as_rows(
            "spog", (q for q in chosen if (q[3] != SYSTEM_GRAPH if graphs is None else q[3] in graphs))
        )

    async def change(self, remove=None, insert=None):
        named, added = _quads(remove), _quads(insert)
        gone = {quad for quad in self.quads if quad in named or (*quad[:3], ANY_GRAPH) in named}
        self.quads = (self.quads - gone) | added
        if insert is not None:
            self.texts |= zip(insert.terms.ids.tolist(), insert.terms.texts, strict=True)
        return UpdateReport(inserted=len(added), removed=len(gone))

    async def clear(self, graphs):
        wanted = {"ALL": (True, True), "DEFAULT": (True, False), "NAMED": (False, True)}.get(graphs)
        gone = {
            quad
            for quad in self.quads
            if quad[3] != SYSTEM_GRAPH
            and (wanted[quad[3] != DEFAULT_GRAPH] if wanted else quad[3] == term_id(graphs))
        }
        self.quads -= gone
        return UpdateReport(removed=len(gone))

    async def copy(self, source, target):
        out_of, into = self._learn(source), self._learn(target)
        added = {(*quad[:3], into) for quad in self.quads if quad[3] == out_of}
        self.quads |= added
        return UpdateReport(inserted=len(added))


def _quads(quads):
    columns = () if quads is None else (quads.s, quads.p, quads.o, quads.g)
    return set(zip(*(column.tolist() for column in columns), strict=True))


def _bindings(slots, quads):
    allowed = [
        None
        if isinstance(slot, Var)
        else set(map(term_id, slot.terms if isinstance(slot, OneOf) else [slot]))
        for slot in slots
    ]
    found = set()
    for quad in quads:
        binding = {}
        for slot, ids, value in zip(slots, allowed, quad, strict=False):
            if binding.setdefault(slot.name, value) != value if ids is None else value not in ids:
                break
        else:
            found.add(tuple(binding.items()))
    return found
