"""Results as SHACL's validation report."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import count

from atlas.engine.lexicon import Lexicon
from atlas.engine.operators.templates import blank_prefix
from atlas.limits import Budget
from atlas.rdf.terms import RDF_TYPE, XSD, Statement, Term, is_iri, is_literal, literal, split_literal
from atlas.shacl.graph import path_statements, path_text, sh, shown
from atlas.shacl.shapes import PATH, THIS, VALUE, QueryConstraint
from atlas.shacl.validator import Failures

_PLACEHOLDER = re.compile(r"\{[?$](\w+)\}")
_BYTES_A_RESULT = 2_000
_Row = Mapping[str, Term]


class ValidationReport:
    """Some results, with their terms. It has only the first `at_most` of them, if that is given."""

    def __init__(self, results: Sequence[tuple[Failures, _Row]], total: int) -> None:
        self._results = results
        self.total = total

    @classmethod
    async def of(
        cls, failures: Sequence[Failures], lexicon: Lexicon, budget: Budget, at_most: int | None = None
    ) -> ValidationReport:
        total = sum(len(each.rows) for each in failures)
        kept = total if at_most is None else min(total, at_most)
        budget.check_memory(kept * _BYTES_A_RESULT, f"a report of {kept:,} results")
        results: list[tuple[Failures, _Row]] = []
        for each in failures:
            rows = each.rows.sorted_by([THIS.name, VALUE.name]).slice(0, kept - len(results))
            columns = {
                name: await lexicon.listed(ids) for name, ids in rows.columns.items() if name[0] != "."
            }
            for cells in zip(*columns.values(), strict=True):
                results.append(
                    (each, {name: term for name, term in zip(columns, cells, strict=True) if term})
                )
        return cls(results, total)

    def summary(self) -> str:
        """The first result, in words."""
        failures, row = self._results[0]
        path = row.get(PATH.name) or (failures.shape.path and path_text(failures.shape.path))
        where = "".join(
            f", {name} {shown(term)}"
            for name, term in (("path", path), ("value", row.get(VALUE.name)))
            if term
        )
        others = f" (and {self.total - 1:,} more)" if self.total > 1 else ""
        message = split_literal(_messages(failures, row)[0]).lexical[:300]
        return f"{shown(row[THIS.name])}{where}: {message}{others}"

    def statements(self) -> list[Statement]:
        prefix = blank_prefix()
        blanks = (f"{prefix}x{number}" for number in count())
        report, conforms = next(blanks), literal(str(not self.total).lower(), XSD + "boolean")
        found = [(report, RDF_TYPE, sh("ValidationReport")), (report, sh("conforms"), conforms)]
        for failures, row in self._results:
            found += [(report, sh("result"), node := next(blanks)), (node, RDF_TYPE, sh("ValidationResult"))]
            found += [
                (node, sh(name), term) for name, term in list(_fields(failures, row, blanks, found)) if term
            ]
        return found


def _fields(
    failures: Failures, row: _Row, blanks: Iterator[Term], into: list[Statement]
) -> Iterator[tuple[str, Term | None]]:
    shape, constraint, path = failures.shape, failures.constraint, row.get(PATH.name)
    yield "focusNode", row[THIS.name]
    if path and is_iri(path):
        yield "resultPath", path
    elif shape.path:
        yield "resultPath", path_statements(shape.path, blanks, into)
    yield "value", row.get(VALUE.name)
    yield "resultSeverity", shape.severity
    yield "sourceShape", shape.node
    yield "sourceConstraintComponent", constraint.component
    yield "sourceConstraint", constraint.node if isinstance(constraint, QueryConstraint) else None
    yield from (("resultMessage", message) for message in _messages(failures, row))


def _messages(failures: Failures, row: _Row) -> list[Term]:
    def value(found: re.Match[str]) -> str:
        term = row.get(found[1], found[0])
        return split_literal(term).lexical if is_literal(term) else term

    constraint, given = failures.constraint, failures.shape.messages
    if not isinstance(constraint, QueryConstraint):
        return list(filter(is_literal, given)) or [literal(constraint.complaint)]
    if is_literal(row.get("message", " ")):
        return [row["message"]]
    templates = map(split_literal, filter(is_literal, constraint.messages or given))
    return [literal(_PLACEHOLDER.sub(value, text), language=tag) for text, _, tag in templates] or [
        literal(constraint.complaint)
    ]
