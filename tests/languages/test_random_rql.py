"""Random nested queries, each made twice: as RQL, and as Python that runs it row by row."""

import operator
import random
from collections import Counter

import pytest

from atlas.languages.terms import number
from atlas.rdf.terms import split_literal
from tests.languages.stores import ask_source, tuples
from tests.support.memory import MemorySource

RESOURCES = [f"<e:r{at}>" for at in range(4)]
SIGNS = {"=": operator.eq, "!=": operator.ne, "<": operator.lt, "<=": operator.le, ">": operator.gt}
AGGREGATES = {"count": len, "sum": sum, "min": lambda bag: min(bag, default=None)}
SETS = {"union": operator.or_, "intersect": operator.and_, "minus": operator.sub}


class Maker:
    """Each method gives text, and a function of the outer bindings. `R…` are resources, `N…` numbers."""

    def __init__(self, seed):
        self.chance = chance = random.Random(seed)
        self.edges = {
            "R": {(chance.choice(RESOURCES), chance.choice(RESOURCES)) for _ in range(7)},
            "N": {(chance.choice(RESOURCES), chance.randrange(4)) for _ in range(6)},
        }

    def variable(self, kind, scope):
        known = [name for name in scope if name[0] == kind]
        if known and self.chance.random() < 0.4:
            return self.chance.choice(known)
        scope.append(f"{kind}{len(scope)}")
        return scope[-1]

    def select(self, kind, scope, depth):
        scope, paths = list(scope), []
        for edge in [kind, *self.chance.choices("RN", k=self.chance.randrange(2))]:
            paths.append((self.variable("R", scope), edge, self.variable(edge, scope)))
        where, holds = (
            self.condition(scope, depth) if self.chance.random() < 0.8 else ("true", lambda _: True)
        )
        column = self.chance.choice([name for name in scope if name[0] == kind])

        def run(outer):
            rows = [outer]
            for start, edge, end in paths:
                rows = [
                    new
                    for row in rows
                    for s, o in self.edges[edge]
                    if (new := {start: s, end: o} | row)[start] == s and new[end] == o
                ]
            return [row[column] for row in rows if holds(row)]

        written = ", ".join(f"{{{start}}}e:{edge}{{{end}}}" for start, edge, end in paths)
        return f"(select {column} from {written} where {where})", run

    def query(self, kind, scope, depth):
        text, run = self.select(kind, scope, depth)
        if self.chance.random() < 0.8:
            return text, run
        word, (other_text, other) = self.chance.choice(list(SETS)), self.select(kind, scope, depth)
        return f"({text} {word} {other_text})", lambda row: list(SETS[word](set(run(row)), set(other(row))))

    def value(self, kind, scope, depth):
        known = [name for name in scope if name[0] == kind]
        if kind == "N" and depth and self.chance.random() < 0.4:
            word, (text, run) = self.chance.choice(list(AGGREGATES)), self.query("N", scope, depth - 1)
            return f"{word}({text})", lambda row: AGGREGATES[word](run(row))
        if known and self.chance.random() < 0.8:
            name = self.chance.choice(known)
            return name, lambda row: row[name]
        constant = self.chance.choice(RESOURCES if kind == "R" else range(4))
        return f"&{constant}" if kind == "R" else str(constant), lambda _: constant

    def condition(self, scope, depth):
        kind = self.chance.choice("RN")
        forms = ["compare", "and", "or", "not", "in", "in", "exists", "forall"]
        form = self.chance.choice(forms) if depth else "compare"
        if form in ("and", "or"):
            (a, first), (b, second) = (self.condition(scope, depth - 1) for _ in "ab")
            return f"({a} {form} {b})", lambda row: (all if form == "and" else any)((first(row), second(row)))
        if form == "not":
            text, holds = self.condition(scope, depth - 1)
            return f"(not {text})", lambda row: not holds(row)
        a, left = self.value(kind, scope, depth)
        if form == "compare":
            sign, (b, right) = (
                self.chance.choice(list(SIGNS)[: 2 if kind == "R" else 5]),
                self.value(kind, scope, depth),
            )
            return (
                f"{a} {sign} {b}",
                lambda row: None not in (pair := (left(row), right(row))) and SIGNS[sign](*pair),
            )
        text, run = self.query(kind, scope, depth - 1)
        if form == "in":
            return f"{a} in {text}", lambda row: left(row) in run(row)
        name, quantify = f"{kind}{len(scope)}", any if form == "exists" else all
        body, holds = self.condition([*scope, name], depth - 1)
        return (
            f"({form} {name} in {text} such that {body})",
            lambda row: quantify(holds(row | {name: value}) for value in run(row)),
        )


@pytest.mark.parametrize("batch", range(4))
async def test_joins_agree_with_a_query_for_each_row(batch):
    for seed in range(batch * 30, batch * 30 + 30):
        maker = Maker(seed)
        kind = "RN"[seed % 2]
        text, run = maker.query(kind, [], 3)
        source = MemorySource(
            [(s, "<e:R>", o) for s, o in maker.edges["R"]]
            + [(s, "<e:N>", number(str(o))) for s, o in maker.edges["N"]]
        )
        rows = tuples(await ask_source(source, text + " using namespace e=&e:"))
        found = [term if kind == "R" else int(split_literal(term).lexical) for (term,) in rows]
        assert Counter(found) == Counter(run({})), f"seed {seed}: {text}"
