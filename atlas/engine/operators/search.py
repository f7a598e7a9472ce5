"""`text:query`: reading its arguments, and binding what the search finds."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from atlas.algebra.analysis import names_of
from atlas.algebra.query import ANY_STATEMENT, TextSearch, Var
from atlas.engine.operators.compatible import bind
from atlas.engine.operators.demand import GRAPH, Demand
from atlas.engine.operators.evaluation import Evaluation
from atlas.engine.rows import Rows
from atlas.engine.search.question import SearchQuestion, parse_search
from atlas.engine.search.searching import IN_GRAPH, LITERAL, SCORE, SUBJECT
from atlas.errors import BadQuery
from atlas.rdf.columns import Ids, as_ids, distinct, factorized
from atlas.rdf.terms import is_iri, is_resource, term_id
from atlas.rdf.xsd import values as v

_USAGE = 'text:query takes properties, words, a limit and a language, as in (rdfs:label "cat" 10 "lang:en")'
# Up to so many subjects, reading their statements costs less than reading those of every match.
_FEW_SUBJECTS = 200
_MAX_LIMIT = 10**15


async def text_search(run: Evaluation, operator: TextSearch, demand: Demand) -> Rows:
    question = _question(operator)
    subjects = None
    if isinstance(operator.subject, str):
        subjects = as_ids([term_id(operator.subject)])
    elif question.limit is None and (known := demand.known(names_of(operator.subject))) is not None:
        subjects = distinct(
            known[operator.subject.name]
        )  # a limit is of all subjects, so none can be left out
    if subjects is not None:
        question = replace(question, subjects=subjects, literals=await _objects(run, subjects, demand))
    # With a constant or a repeated variable among the slots, some matches make no row.
    slots = [slot for slot in (operator.subject, operator.score, operator.literal) if slot is not None]
    is_cut = len(operator.variables) == len(slots) and not demand.distinct and not demand.scope.variable
    if demand.limit is not None and is_cut:
        question = replace(
            question, limit=min(each for each in (demand.limit, question.limit) if each is not None)
        )
    found = await run.source.search(question, demand.scope)

    rows = found if operator.score is None else found.with_column(SCORE, await _scores(run, found[SCORE]))
    if demand.scope.variable:
        rows = rows.with_column(GRAPH, rows[IN_GRAPH])
    for slot, column in ((operator.subject, SUBJECT), (operator.score, SCORE), (operator.literal, LITERAL)):
        if isinstance(slot, Var):
            rows = bind(rows, slot.name, rows[column])
        elif slot is not None:
            rows = rows.filter(rows[column] == term_id(slot))
    return rows.select((*operator.variables, GRAPH))


async def estimate(run: Evaluation, operator: TextSearch) -> int:
    question = _question(operator)
    if isinstance(operator.subject, str):
        return 1
    return await run.source.search_estimate(question.words) if question.limit is None else question.limit


def _question(operator: TextSearch) -> SearchQuestion:
    for name in names_of(*operator.arguments):
        raise BadQuery(f"text:query cannot take the variable ?{name}: give it a value as a bound parameter")
    terms = [each for each in operator.arguments if isinstance(each, str)]
    properties = [
        terms.pop(0) for _ in range(next((at for at, each in enumerate(terms) if not is_iri(each)), 0))
    ]
    if not terms or is_resource(terms[0]) or (words := v.value_of(terms[0])).kind not in v.TEXTUAL:
        raise BadQuery(_USAGE)
    language, limit = words.tag.partition("--")[0] if words.kind is v.TAGGED else None, None
    for option in map(v.value_of, terms[1:]):
        if option.kind is v.INTEGER and limit is None and option.data >= 0:
            limit = int(min(option.data, _MAX_LIMIT))
        elif option.kind is v.STRING and option.data.startswith("lang:"):
            language = option.data[5:].lower().replace("none", "")
        else:
            raise BadQuery(f"{_USAGE}; it cannot take {option.term[:100]}")
    return SearchQuestion(
        parse_search(words.data),
        as_ids(map(term_id, properties)) if properties else None,
        language,
        each_literal=operator.literal is not None,
        limit=limit,
    )


async def _objects(run: Evaluation, subjects: Ids, demand: Demand) -> Ids | None:
    if len(subjects) > _FEW_SUBJECTS:
        return None
    seed = Rows({"s": subjects}, len(subjects))
    return (await run.source.match(ANY_STATEMENT, demand.scope, seed=seed, keep=("o",), distinct=True))["o"]


async def _scores(run: Evaluation, bits: Ids) -> Ids:
    each, places = factorized(bits)
    numbers: list[float] = each.astype(np.uint32).view(np.float32).tolist()
    terms = await run.budget.run(
        lambda: [v.number(v.FLOAT, number).term for number in numbers], 10 * len(each)
    )
    return (await run.context.ids(terms)).take(places)
