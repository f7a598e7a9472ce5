"""From a small run's rows to each form of answer, and to the statements of an update."""

from __future__ import annotations

from collections.abc import Sequence

from atlas.algebra.analysis import names_of
from atlas.algebra.query import Ask, Construct, Describe, Select, Template, Var
from atlas.engine.operators.templates import blank_prefix, variables_of
from atlas.engine.small import SmallSolutions
from atlas.engine.small.run import MAX_ROWS, Outgrown
from atlas.rdf.answers import Answer, Solutions, Statements
from atlas.rdf.terms import Term, is_blank, is_iri, is_resource

Statement = tuple[Term, Term, Term, Term | None]

_STATEMENT_WORK = 3


async def answer_of(found: SmallSolutions, form: Select | Ask | Construct | Describe) -> Answer:
    """The answer in the query's form. It raises `Outgrown` for one of too many statements."""
    match form:
        case Select(variables):
            return Solutions(await _columns(found, variables), len(found.rows))
        case Ask():
            return bool(found.rows)
        case Construct(templates):
            return Statements.of(await statements_of(found, templates, new_blanks=True))
        case Describe(resources):
            return Statements.of(await _descriptions(found, resources))


async def _columns(found: SmallSolutions, names: Sequence[str]) -> dict[str, list[Term | None]]:
    columns = [found.column(name) for name in names]
    text = (await found.run.learn(set().union(*columns))).get
    return {name: list(map(text, column)) for name, column in zip(names, columns, strict=True)}


async def statements_of(
    found: SmallSolutions, templates: Sequence[Template], *, new_blanks: bool
) -> list[Statement]:
    """Each distinct statement, leaving out those with an unbound variable or a term out of its place."""
    count = len(found.rows)
    found.run.spend(_STATEMENT_WORK * len(templates) * count)
    columns = await _columns(found, list(variables_of(templates)))
    prefix = ""

    def column(slot: Var | Term | None) -> Sequence[Term | None]:
        nonlocal prefix
        if isinstance(slot, Var):
            return columns[slot.name]
        if slot is not None and new_blanks and is_blank(slot):
            prefix = prefix or blank_prefix()
            return [f"{prefix}{number}x{slot[2:]}" for number in range(count)]
        return [slot] * count

    return list(
        {
            (s, p, o, g): None
            for each in templates
            for s, p, o, g in zip(
                *map(column, (each.subject, each.predicate, each.object, each.graph)), strict=True
            )
            if s
            and p
            and o
            and is_resource(s)
            and is_iri(p)
            and (is_resource(g) if g else each.graph is None)
        }
    )


async def _descriptions(found: SmallSolutions, resources: Sequence[Var | Term]) -> list[Statement]:
    """The statements about each resource, and about the blank nodes that those lead to."""
    run = found.run
    subjects = {run.add(each) for each in resources if isinstance(each, str)}
    subjects = subjects.union(*map(found.column, names_of(*resources))) - {0}
    seen: set[int] = set()
    statements: list[Statement] = []
    while subjects:
        seen |= subjects
        if (described := await run.describe(subjects, run.scope, MAX_ROWS)) is None:
            raise Outgrown
        triples = [
            (subject, p, o)
            for subject in subjects
            for predicates, objects, start, stop in [described[subject]]
            for p, o in zip(predicates[start:stop], objects[start:stop], strict=True)
        ]
        run.spend(_STATEMENT_WORK * len(triples))
        texts = await run.learn(set().union(*triples))
        statements += [(texts[s], texts[p], texts[o], None) for s, p, o in triples]
        subjects = {o for _, _, o in triples if is_blank(texts[o])} - seen
    return statements
