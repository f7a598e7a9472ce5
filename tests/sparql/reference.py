"""SPARQL's semantics as the standard words them: a dict a solution, and EXISTS run anew for each.

It knows only the functions that `random_queries` writes, and shares no code with the engine.
"""

from collections import defaultdict

from atlas.algebra import query as q
from atlas.rdf.terms import XSD, literal, split_literal

TRUE, FALSE = literal("true", XSD + "boolean"), literal("false", XSD + "boolean")


def integer(number):
    return literal(str(number), XSD + "integer")


def number_in(term):
    return int(split_literal(term).lexical) if term and term.endswith("integer>") else None


def agree(a, b):
    return all(b.get(name, term) == term for name, term in a.items())


def join(left, right):
    return [a | b for a in left for b in right if agree(a, b)]


def only(row, names):
    return {name: row[name] for name in names if name in row}


def match(slots, terms):
    row = {}
    for slot, term in zip(slots, terms, strict=True):
        if (row.setdefault(slot.name, term) if isinstance(slot, q.Var) else slot) != term:
            return []
    return [row]


class Reference:
    """One graph of a dataset, and the bindings from outside EXISTS, which act as constants."""

    def __init__(self, quads, graph=None, outer=None):
        self.quads, self.graph, self.outer = quads, graph, outer or {}
        self.triples = [quad[:3] for quad in quads if quad[3] == graph]
        self.nodes = {term for s, _, o in self.triples for term in (s, o)}

    def solve(self, operator):
        return [row for row in self._solve(operator) if agree(row, self.outer)]

    def _solve(self, operator):
        match operator:
            case q.Conjunction(patterns):
                rows = [{}]
                for pattern in patterns:
                    rows = join(rows, [row for each in self.triples for row in match(pattern.slots, each)])
                return rows
            case q.Path(start, path, end):
                fixed = [
                    self.outer.get(slot.name) if isinstance(slot, q.Var) else slot for slot in (start, end)
                ]
                return [row for pair in self.pairs(path, *fixed) for row in match((start, end), pair)]
            case q.Values(names, rows):
                return [{name: term for name, term in zip(names, row, strict=True) if term} for row in rows]
            case q.Join(operands):
                rows = [{}]
                for operand in operands:
                    rows = join(rows, self.solve(operand))
                return rows
            case q.LeftJoin(required, optional, condition):
                right = self.solve(optional)
                return [
                    row
                    for left in self.solve(required)
                    for row in self.passing(join([left], right), condition or TRUE) or [left]
                ]
            case q.Minus(kept, removed):
                right = self.solve(removed)
                return [a for a in self.solve(kept) if not any(agree(a, b) and a.keys() & b for b in right)]
            case q.Union(operands):
                return [row for operand in operands for row in self.solve(operand)]
            case q.Filter(operand, condition):
                return self.passing(self.solve(operand), condition)
            case q.Extend(operand, name, expression):
                rows = self.solve(operand)
                return [row | {name: term} if (term := self.value(expression, row)) else row for row in rows]
            case q.Graph(name, operand):
                return [
                    row
                    for graph in {quad[3] for quad in self.quads} - {None}
                    for named in match([name], [graph])
                    for row in join([named], Reference(self.quads, graph, self.outer).solve(operand))
                ]
            case q.Group(operand, keys, aggregates):
                groups = defaultdict(list, {} if keys else {frozenset(): []})
                for row in self.solve(operand):
                    groups[frozenset(only(row, keys).items())].append(row)
                return [
                    dict(key) | {name: self.count(each, rows) for name, each in aggregates}
                    for key, rows in groups.items()
                ]
            case q.OrderBy(operand, keys):
                texts = lambda row: [self.value(key.expression, row) or "" for key in keys]  # noqa: E731
                return sorted(self.solve(operand), key=texts)
            case q.Project(operand, names):
                inner = Reference(self.quads, self.graph, only(self.outer, names))
                return [only(row, names) for row in inner.solve(operand)]
            case q.Distinct(operand):
                rows = self.solve(operand)
                return list({frozenset((self.outer | row).items()): row for row in rows}.values())
            case q.Slice(operand, offset, limit):
                return self.solve(operand)[offset:][:limit]

    def count(self, aggregate, rows):
        if aggregate.argument is None:
            return integer(len(rows))
        terms = [term for row in rows if (term := self.value(aggregate.argument, row))]
        return integer(len(set(terms) if aggregate.distinct else terms))

    def pairs(self, path, start, end):
        """A bag that holds at least the pairs with these ends; None is a variable."""
        match path:
            case q.InversePath(inner):
                return [(a, b) for b, a in self.pairs(inner, end, start)]
            case q.SequencePath((first, second)):
                tails = self.pairs(second, None, end)
                return [(a, c) for a, b in self.pairs(first, start, None) for d, c in tails if b == d]
            case q.AlternativePath(choices):
                return [pair for choice in choices for pair in self.pairs(choice, start, end)]
            case q.NegatedPropertySet(excluded):
                return list({(s, o) for s, p, o in self.triples if p not in excluded})
            case q.RepeatedPath(inner, times) if end and not start:
                return [(a, b) for b, a in self.pairs(q.RepeatedPath(q.InversePath(inner), times), end, None)]
            case q.RepeatedPath(inner, times):
                return [
                    (a, b) for a in ([start] if start else self.nodes) for b in self.reach(a, inner, times)
                ]
        return [(s, o) for s, p, o in self.triples if p == path]

    def reach(self, origin, step, times):
        found, frontier = set(), {origin}
        while frontier:
            frontier = {b for node in frontier for a, b in self.pairs(step, node, None) if a == node} - found
            found |= frontier
            if times == "?":
                break
        return found if times == "+" else found | {origin}

    def passing(self, rows, condition):
        return [row for row in rows if self.value(condition, row) == TRUE]

    def value(self, expression, row):
        """A term, or None for an error."""
        match expression:
            case q.Var(name):
                return row.get(name) or self.outer.get(name)
            case q.Exists(pattern):
                return TRUE if Reference(self.quads, self.graph, self.outer | row).solve(pattern) else FALSE
            case q.Call(function, arguments):
                result = apply(function, *(self.value(argument, row) for argument in arguments))
                return {True: TRUE, False: FALSE}.get(result, result)
        return expression


def apply(function, first, *rest):
    terms = (first, *rest)
    match function:
        case "BOUND":
            return first is not None
        case "COALESCE":
            return next(filter(None, terms), None)
        case "&&" | "||":
            decisive, other = (FALSE, TRUE) if function == "&&" else (TRUE, FALSE)
            return decisive if decisive in terms else None if None in terms else other
        case _ if None in terms:
            return None
        case "=" | "SAMETERM" | "IN":
            return first in rest
        case "!=":
            return first not in rest
        case "!":
            return first == FALSE
        case "ISIRI":
            return first[0] == "<"
        case "STR":
            return literal(first[1:-1] if first[0] == "<" else split_literal(first).lexical)
        case "LANG":
            return None if first[0] == "<" else literal(split_literal(first).language or "")
    a, b = map(number_in, terms)
    if a is None or b is None:
        return None
    return a < b if function == "<" else integer(a + b)
