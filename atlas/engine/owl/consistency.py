"""Finding the contradictions in what is stored and what follows from it."""

from __future__ import annotations

from collections.abc import AsyncGenerator, AsyncIterator
from dataclasses import dataclass

from atlas.engine.owl.axioms import SAME_AS, owl
from atlas.engine.owl.closure import key_groups
from atlas.engine.owl.datatypes import are_literals, has_value, is_datatype
from atlas.engine.owl.model import Model
from atlas.engine.owl.proofs import bindings, filled
from atlas.engine.owl.rules import X, Y
from atlas.rdf.terms import RDF_TYPE, Statement, Term, is_literal
from atlas.rdf.xsd import order
from atlas.rdf.xsd import values as v

_ROWS_AT_ONCE = 1_000


@dataclass(frozen=True, slots=True)
class Contradiction:
    rule: str
    statements: list[Statement]  # that cannot all be true; the first is the axiom, if the rule has one


async def contradictions(model: Model) -> AsyncGenerator[Contradiction]:
    for rule in model.ontology.rules:
        axiom = [rule.axiom] if rule.axiom else []
        if rule.is_contradiction:
            rows = await model.solve(rule.body)
            for start in range(0, len(rows), _ROWS_AT_ONCE):
                for row in await bindings(model, rows.slice(start, start + _ROWS_AT_ONCE)):
                    yield Contradiction(rule.name, [*axiom, *(filled(atom, row) for atom in rule.body)])
        elif rule.keys:
            # All resources with equal keys have been merged, so these are values that would have to be equal.
            rows, leaders = await key_groups(model, rule, await model.solve(rule.body))
            known: dict[tuple[Term, ...], Term] = {}  # for each group, its first literal that has a value
            for row in await bindings(model, rows.with_column("leader", leaders)):
                for other in filter(_is_known, (row["leader"], row[Y.name])):
                    one = known.setdefault(tuple(row[key] for key in rule.keys), other)
                    if one != other and order.equal(v.value_of(one), v.value_of(other)) is False:
                        both = [
                            filled(atom, row | {Y.name: each}) for each in (one, other) for atom in rule.body
                        ]
                        yield Contradiction("dt-diff", [*axiom, *dict.fromkeys(both)])
    for each in _all_different(model):
        yield each
    async for each in _ill_typed(model):
        yield each


def _is_known(term: Term) -> bool:
    return is_literal(term) and v.value_of(term).kind is not v.OPAQUE


def _all_different(model: Model) -> list[Contradiction]:
    axioms, found = model.ontology.axioms, []
    for group in axioms.of_kind("AllDifferent"):
        for cell in [*axioms.objects(group, owl("members")), *axioms.objects(group, owl("distinctMembers"))]:
            seen: dict[int, str] = {}
            for member in axioms.listed(cell):
                if (earlier := seen.get(leader := model.canonical(member).item())) is not None:
                    statements = [(group, RDF_TYPE, owl("AllDifferent")), (earlier, SAME_AS, member)]
                    found.append(Contradiction("eq-diff2", statements))
                seen[leader] = member
    return found


async def _ill_typed(model: Model) -> AsyncIterator[Contradiction]:
    """The literals that a range or a restriction puts in a datatype which has no such value."""
    named = {object_ for _, _, object_ in model.ontology.axioms.statements}
    for datatype in sorted(filter(is_datatype, named)):
        rows = await model.solve([(X, RDF_TYPE, datatype)])
        for row in await bindings(model, rows.filter(await are_literals(model.source, rows[X.name]))):
            if has_value(datatype, row[X.name]) is False:
                yield Contradiction("dt-not-type", [(row[X.name], RDF_TYPE, datatype)])
