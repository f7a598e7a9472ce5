"""Asking a node in the test's own process, below HTTP."""

from atlas.engine.answer import answer
from atlas.engine.source import Caller
from atlas.engine.trace import Trace
from atlas.languages import parse_query
from atlas.limits import Budget
from atlas.rdf.columns import Quads
from atlas.rdf.terms import XSD, literal
from tests.support.stores import CommittingSink


def integer(value):
    return literal(str(value), XSD + "integer")


async def insert(node, statements, owner=0):
    return await CommittingSink(node.engine, Caller(owner)).change(insert=Quads.of(statements))


async def ask(node, text, algorithm="auto"):
    """The sorted rows of a TPQL query, and its explanation."""
    trace = Trace()
    solutions = await answer(parse_query(text, "tpql"), node.engine.source(Budget(), algorithm, trace))
    return sorted(zip(*solutions.columns.values(), strict=True)), trace.report()
