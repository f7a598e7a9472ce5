"""Expressions written once, and run both by Atlas and by pyoxigraph."""

from types import SimpleNamespace

import numpy as np
import pyoxigraph

from atlas.algebra.functions import OPERATORS
from atlas.algebra.query import Call, Var
from atlas.engine.expressions import Context, compute
from atlas.engine.lexicon import Lexicon
from atlas.engine.rows import Rows
from atlas.limits import Budget
from atlas.rdf.columns import Terms, locate
from atlas.rdf.reading.checking import term_text
from atlas.rdf.terms import XSD, literal, term_id

EXACT, VECTOR = 10**9, 0
X, Y = Var("x"), Var("y")


def xsd(name, *forms):
    return [literal(form, XSD + name) for form in forms]


def one(name, form):
    return literal(form, XSD + name)


def call(function, *arguments):
    return Call(function, arguments)


def table(columns, vector_from=EXACT, budget=None):
    """Rows holding these columns of terms, a context that can read them, and the ids that it fetches."""
    stored = Terms.of(term for column in columns.values() for term in column if term)
    fetched = []

    async def fetch(ids):
        fetched.extend(ids.tolist())
        return stored.filter(locate(stored.ids, ids)[1])

    async def fetch_few(ids):
        found = await fetch(np.array(sorted(ids), np.uint64))
        return dict(zip(found.ids.tolist(), found.texts, strict=True))

    budget = budget or Budget()
    source = SimpleNamespace(terms=fetch, few_terms=fetch_few, budget=budget)
    ids = {
        name: np.array([term_id(term) if term else 0 for term in column], np.uint64)
        for name, column in columns.items()
    }
    rows = Rows(ids, len(next(iter(columns.values()))) if columns else 1)
    return rows, Context(Lexicon(source), budget, vector_from=vector_from), fetched


async def evaluate(expression, columns=None, vector_from=EXACT, budget=None):
    rows, context, _ = table(columns or {}, vector_from, budget)
    return (await context.lexicon.texts(await compute(expression, rows, context))).to_list()


def sparql(expression):
    if not isinstance(expression, Call):
        return f"?{expression.name}" if isinstance(expression, Var) else expression
    function, parts = expression.function, [sparql(argument) for argument in expression.arguments]
    if function in ("IN", "NOT IN"):
        return f"({parts[0]} {function} ({', '.join(parts[1:])}))"
    if function in OPERATORS:
        return f"({function} {parts[0]})" if len(parts) == 1 else "(" + f" {function} ".join(parts) + ")"
    return f"{function}({', '.join(parts)})"


def oxigraph(select, columns, tail="ORDER BY ?n"):
    """The column ?r of a query over the given rows, which are numbered by ?n."""
    rows = enumerate(zip(*columns.values(), strict=True))
    values = " ".join(f"({n} {' '.join(term or 'UNDEF' for term in row)})" for n, row in rows)
    text = f"SELECT {select} {{ VALUES (?n ?{' ?'.join(columns)}) {{ {values} }} }} {tail}"
    return [row["r"] and term_text(row["r"]) for row in pyoxigraph.Store().query(text)]
