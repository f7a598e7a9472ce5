"""The solutions of a conjunction in a model: first by representatives, and then under all their names."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from itertools import product

import numpy as np

from atlas.algebra.analysis import all_of, mentioned, names_of
from atlas.algebra.query import Conjunction, OneOf, Pattern
from atlas.engine.chains.joining import counted
from atlas.engine.chains.plan import COUNT
from atlas.engine.expressions import Context, holds
from atlas.engine.lexicon import Lexicon
from atlas.engine.operators.compatible import joined
from atlas.engine.owl.closure import Closure
from atlas.engine.owl.datatypes import are_literals
from atlas.engine.owl.equality import Equality
from atlas.engine.owl.facts import mapped
from atlas.engine.owl.model import Model
from atlas.engine.owl.ontology import extension_of, has_extension
from atlas.engine.owl.rules import Atom
from atlas.engine.rows import UNIT, Rows
from atlas.errors import LimitExceeded
from atlas.limits import Budget
from atlas.rdf.terms import is_resource

_MAX_COUNT = 2.0**62


def atoms_of(pattern: Pattern) -> list[Atom]:
    s, p, o = (slot.terms if isinstance(slot, OneOf) else (slot,) for slot in pattern.slots)
    return list(product(s, p, o))


async def solutions(model: Model, closure: Closure, conjunction: Conjunction, seed: Rows | None) -> Rows:
    """The solutions of the patterns, by their representatives."""
    equality = model.equality
    rows = UNIT if seed is None or not seed.columns else mapped(seed, equality.canonical).distinct()
    choices = [atoms_of(pattern) for pattern in conjunction.patterns]
    if single := [atoms[0] for atoms in choices if len(atoms) == 1]:
        rows = await model.solve(single, rows)
    for atoms in (atoms for atoms in choices if len(atoms) != 1):
        rows = Rows.concat([Rows.empty(), *[await model.extend(rows, atom) for atom in atoms]]).distinct()
    for name in _doubtful_subjects(model, closure, conjunction):
        rows = rows.filter(~await are_literals(model.source, rows[name]))
    if any(isinstance(each.subject, str) and not is_resource(each.subject) for each in conjunction.patterns):
        return Rows.empty(conjunction.variables)
    return rows


async def under_all_names(
    model: Model,
    conjunction: Conjunction,
    rows: Rows,
    seed: Rows | None,
    enough: Sequence[str] | None,
    limit: int | None,
) -> Rows:
    """The solutions under all their names, as far as they fit the seed and pass the constraints.

    With `enough`, only those columns are read, and equal rows count once.
    """
    budget, equality = model.source.budget, model.equality

    async def passing(rows: Rows) -> Rows:
        if conjunction.constraints and len(rows):
            context = Context(Lexicon(model.source), budget)
            return rows.filter(await holds(all_of(conjunction.constraints), rows, context))
        return rows

    def needed(rows: Rows, *more: str) -> Rows:
        return rows if enough is None else rows.select([*enough, *more]).distinct()

    if not len(equality) or not len(rows):
        return await passing(rows)
    given = list(seed.columns if seed else ())
    read = {name for test in conjunction.constraints for name in mentioned(test)}
    tested = [name for name in rows.columns if name in read and name not in given]
    rows = needed(rows, *given, *tested)
    if seed and given:
        # Only the members that the seed has, for a large set would otherwise be spelled out for each.
        seed = seed.distinct()
        both = mapped(seed, equality.canonical).columns | {f" {name}": seed[name] for name in given}
        found = joined(rows, Rows(both, len(seed)), budget)
        rows = Rows({name: found[f" {name}" if name in given else name] for name in rows.columns}, len(found))
    if limit is None:
        for name in tested:
            rows = await budget.run(partial(equality.spelled_out, rows, name, budget), len(equality))
        rows = needed(await passing(rows))
    else:
        pieces, rows = equality.pieces(rows, tested, budget), needed(rows.slice(0, 0))
        while len(rows) < limit and (piece := await budget.run(partial(next, pieces, None), len(equality))):
            rows = needed(Rows.concat([rows, needed(await passing(piece))]))
    for name in (name for name in list(rows.columns) if name not in given and name not in tested):
        if limit is not None:
            rows = rows.slice(0, int(equality.sizes(rows[name]).cumsum().searchsorted(limit)) + 1)
        rows = await budget.run(partial(equality.spelled_out, rows, name, budget), len(rows) + len(equality))
    return rows


def counted_under_all_names(equality: Equality, rows: Rows, by: Sequence[str], budget: Budget) -> Rows:
    """As `counted` would give for the spelled out rows."""
    sizes = [equality.sizes(column) for name, column in rows.columns.items() if name not in by]
    factors = np.array(sizes, np.uint64).reshape(len(sizes), len(rows))
    if (total := factors.prod(axis=0, dtype=np.float64).sum()) > _MAX_COUNT:
        raise LimitExceeded(f"about {total:.0e} solutions are too many to count")
    rows = counted(rows.select(by).with_column(COUNT, factors.prod(axis=0)))
    for name in by:
        rows = equality.spelled_out(rows, name, budget)
    return rows


def _doubtful_subjects(model: Model, closure: Closure, conjunction: Conjunction) -> set[str]:
    """The subjects that may be literals, because a range or an inverse is all that says anything of them."""
    doubtful, sure = set[str](), set[str]()
    for pattern in conjunction.patterns:
        is_sure = not len(closure.literals) and all(
            has_extension(p, o)
            and all(each.kind != "inverse" for each in model.ontology.below(extension_of(p, o)))
            for _, p, o in atoms_of(pattern)
        )
        (sure if is_sure else doubtful).update(names_of(pattern.subject))
    return doubtful - sure
