"""Seeded random datasets and queries, over so few terms that most patterns match."""

import random

from atlas.rdf.terms import XSD

PROLOGUE = "PREFIX : <urn:x:>\n"
NODES = [f"<urn:x:{name}>" for name in "abcde"]
PREDICATES = [f"<urn:x:{name}>" for name in "pqr"]
GRAPHS = ["<urn:x:a>", "<urn:x:g>"]
LITERALS = [*(f'"{number}"^^<{XSD}integer>' for number in (1, 2, 3)), '"k"', '"k"@en']
VARIABLES = ["?v", "?w", "?x", "?y"]


def dataset(seed):
    chance = random.Random(seed)
    return {
        (chance.choice(NODES), chance.choice(PREDICATES), chance.choice(NODES * 2 + LITERALS), graph)
        for graph, size in zip((None, *GRAPHS), (24, 10, 7), strict=True)
        for _ in range(size)
    }


class Queries:
    """Without `corners` it avoids what pyoxigraph gets wrong by the W3C's own tests or the standard's text:
    duplicates of alternative and negated paths, empty paths from a constant that is in no statement, and
    the scope of the graph's variable, MINUS, VALUES, subqueries and paths inside GRAPH and EXISTS.
    """

    def __init__(self, seed, corners):
        self.chance = random.Random(seed)
        self.corners = corners
        self.enclosed = False
        self.made = 0

    def pick(self, *choices):
        choice = self.chance.choice(choices)
        return choice() if callable(choice) else choice

    def some(self, make, most):
        return [make() for _ in range(self.chance.randint(1, most))]

    def variable(self):
        return self.pick(*VARIABLES)

    def new_variable(self):
        self.made += 1
        return f"?n{self.made}"

    def constant(self):
        return self.pick(
            *(term.replace("<urn:x", "").replace(">", "") for term in NODES * 2), "1", "2", '"k"'
        )

    def term(self):
        return self.pick(*[self.variable] * 4, self.constant)

    def path(self, depth=2):
        if not depth:
            return self.pick(":p", ":q", ":r")
        a, b = self.path(depth - 1), self.path(depth - 1)
        repeated = f"({self.pick(a, f'({a}|{b})')}{self.pick('*', '+', '?')})"
        return self.pick(
            a, f"(^{a})", f"({a}/{b})", repeated, repeated, *[f"({a}|{b})", "(!:p)"] * self.corners
        )

    def triple(self):
        subject, object_ = self.pick(*[self.variable] * 6, ":a", ":b"), self.term()
        paths = [self.path] * (self.corners or (not self.enclosed and object_[0] in "?:"))
        return f"{subject} {self.pick(*[':p', ':q', ':r'] * 2, self.variable, *paths)} {object_} ."

    def inside(self, depth):
        """The pattern of a GRAPH or an EXISTS."""
        before, self.enclosed = self.enclosed, True
        group = self.group(depth)
        self.enclosed = before
        return group

    def test(self, depth):
        a, b = self.variable(), self.term()
        simple = (
            f"{a} = {b}",
            f"{a} != {b}",
            f"sameTerm({a}, {b})",
            f"BOUND({a})",
            f"!BOUND({a})",
            f"{a} < 3",
        )
        listed = (f"{a} IN (:a, :b, {self.constant()})", f"({a} = :c || {a} = {b})", f"isIRI({a})")
        if not depth:
            return self.pick(*simple, *listed)
        return self.pick(
            lambda: self.test(0),
            lambda: self.test(0),
            lambda: f"({self.test(depth - 1)} {self.pick('&&', '||')} {self.test(depth)})",
            lambda: f"{self.pick('', 'NOT ')}EXISTS {self.inside(depth - 1)}",
        )

    def value(self):
        return self.pick(
            self.term, lambda: f"{self.variable()} + 1", lambda: f"COALESCE({self.variable()}, 1)"
        )

    def graph(self):
        return self.pick("?g", "?g", ":g", ":none", *[self.variable] * self.corners)

    def values(self):
        names = self.chance.sample(VARIABLES, self.chance.randint(1, 2))
        rows = self.some(lambda: " ".join(self.pick(*[self.constant] * 3, "UNDEF") for _ in names), 4)
        return f"VALUES ({' '.join(names)}) {{ {' '.join(f'({row})' for row in rows)} }}"

    def element(self, depth):
        if not depth:
            return self.pick(self.triple, self.triple, "", "", "", lambda: f"FILTER({self.test(0)})")
        if self.enclosed and not self.corners:
            return self.pick(self.triple, lambda: f"FILTER({self.test(depth)})")
        return self.pick(
            *[self.triple] * 2,
            self.values,
            lambda: self.group(depth - 1),
            lambda: f"OPTIONAL {self.group(depth - 1)}",
            lambda: f"OPTIONAL {self.group(depth - 1)}",
            lambda: f"MINUS {self.group(depth - 1)}",
            lambda: f"{self.group(depth - 1)} UNION {self.group(depth - 1)}",
            lambda: f"FILTER({self.test(depth)})",
            lambda: f"FILTER({self.test(depth)})",
            lambda: f"{{ ?v {self.pick(':p', ':q')} ?w BIND({self.value()} AS {self.pick('?x', '?y')}) }}",
            lambda: f"BIND({self.test(depth)} AS {self.new_variable()})",
            lambda: f"GRAPH {self.graph()} {self.inside(depth - 1)}",
            lambda: f"{{ {self.select(depth - 1)} }}",
        )

    def group(self, depth):
        first = self.pick(*[self.triple] * 7, "")
        return f"{{ {first} {' '.join(self.some(lambda: self.element(depth), 2))} }}"

    def bind_chain(self):
        """BINDs that read one another, under a filter, perhaps inside an EXISTS that binds their names."""
        binds = [
            f"BIND({self.pick(self.value, self.value, lambda: self.test(0))} AS {name})"
            for name in self.chance.sample(["?x", "?y", "?z"], self.chance.randint(1, 3))
        ]
        test = self.pick("", *[lambda: f"FILTER({self.test(1)})"] * 3)
        chain = f"{{ ?v {self.pick(':p', ':q')} ?w {' '.join(binds)} {test} }}"
        where = self.pick(
            chain,
            chain,
            f"{{ {self.triple()} FILTER EXISTS {chain} }}",
            f"{{ {self.triple()} {self.pick('', 'OPTIONAL', 'MINUS')} {chain} }}",
        )
        return f"SELECT {self.pick('*', '?v', '?y', '?z', 'DISTINCT ?x ?z')} {where}"

    def aggregate(self):
        argument = f"{self.pick('', 'DISTINCT ')}{self.variable()}"
        return f"({self.pick('COUNT(*)', 'COUNT(*)', f'COUNT({argument})')} AS {self.new_variable()})"

    def select(self, depth):
        names = " ".join(self.chance.sample(VARIABLES, self.chance.randint(1, 3)))
        where = self.group(depth)
        order = " ".join(f"STR({name}) LANG({name})" for name in names.split())
        window = f"ORDER BY {order} LIMIT 3 OFFSET {self.pick(0, 1)}"
        return self.pick(
            f"SELECT * {where}",
            f"SELECT * {where}",
            f"SELECT {names} {where}",
            f"SELECT DISTINCT {names} {where}",
            f"SELECT {self.aggregate()} {where}",
            f"SELECT {names} {self.aggregate()} {where} GROUP BY {names}",
            f"SELECT {self.pick('', 'DISTINCT')} {names} {where} {window}",
        )
