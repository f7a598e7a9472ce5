"""The shapes that every commit must satisfy: keeping them, and checking a transaction before it commits.

They are one record in the system graph. Every transaction counts that record as read, and whatever its check
reads, so no two commits can each be valid alone and invalid together.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from atlas.algebra.query import UNION_DATASET
from atlas.engine.engine import Engine
from atlas.engine.operators import begin
from atlas.engine.rows import Rows
from atlas.engine.source import Caller, Source
from atlas.engine.updates.records import as_records, read_records
from atlas.errors import Conflict, ShapeViolation
from atlas.limits import INLINE_ROWS, Budget, Limits
from atlas.rdf.columns import SYSTEM_GRAPH
from atlas.rdf.terms import Statement, Term, as_lines, literal, split_literal, term_id
from atlas.shacl.affected import Affected
from atlas.shacl.data import DataGraph
from atlas.shacl.graph import ShapesGraph, sh
from atlas.shacl.reading import read_shapes
from atlas.shacl.report import ValidationReport
from atlas.shacl.shapes import Shape
from atlas.shacl.validator import Failures, ShapeValidator
from atlas.shards.log.footprints import ANY, Footprint
from atlas.shards.transactions import Transaction
from atlas.storage.entries import Claims, G, P

_SHAPES: Term = "<urn:atlas:shapes>"
_RECORD = Footprint([(ANY, term_id(_SHAPES), ANY, SYSTEM_GRAPH)])
_RESULTS_IN_A_REFUSAL = 100
_MILD = sh("Warning"), sh("Info")


@dataclass(frozen=True, slots=True)
class _Loaded:
    changed_at: int
    record: Term | None
    shapes: Sequence[Shape]


async def validate(
    shapes: Sequence[Shape], data: DataGraph, affected: Affected | None = None
) -> list[Failures]:
    validator, found = ShapeValidator(data), []
    for shape in shapes:
        focus, narrowed = await affected.focus(shape) if affected else (await data.targets(shape), None)
        found += await validator.validate(shape, focus, narrowed)
    return found


def without_shapes(claims: Claims) -> Claims:
    """Some claims of a dump, but for the one that has its installed shapes."""
    is_record = (claims.entries[G] == SYSTEM_GRAPH) & (claims.entries[P] == term_id(_SHAPES))
    return Claims(claims.entries.compress(~is_record, axis=1), claims.terms) if is_record.any() else claims


class InstalledShapes:
    """One node's copy of the shapes, which it reads again when their record may have changed."""

    def __init__(self, engine: Engine, limits: Limits) -> None:
        self._engine = engine
        self._limits = limits
        self._loaded = _Loaded(0, None, ())

    async def statements(self, source: Source) -> list[Statement]:
        return _statements_in(await _record(source))

    async def replace(self, statements: Sequence[Statement], budget: Budget) -> None:
        """Put these in place of the installed ones, in the request's transaction. `check` then validates."""
        old = await read_records(self._engine.source(budget), _SHAPES)
        new = [(_SHAPES, literal(as_lines(statements)))] if statements else []
        if old != new:
            sink = self._engine.sink(Caller(holds_network_key=True), budget)
            await sink.change(as_records(_SHAPES, old), as_records(_SHAPES, new))

    async def check(self, budget: Budget, transaction: Transaction) -> None:
        """Raise `ShapeViolation` if the transaction, which the budget's request is in, must not commit."""
        if not transaction.size:
            return
        engine, shards, loaded = self._engine, self._engine.shards, self._loaded
        changes = transaction.changes()
        # With no shapes, a write that has read nothing need not ask the log for the latest version.
        if is_assumed := not loaded.shapes and transaction.version is None and shards.log.committed > 0:
            transaction.version = shards.log.committed
        version = await transaction.note_read(_RECORD)
        is_replaced = (
            transaction.writes.overlaps(_RECORD) if changes is None else term_id(_SHAPES) in changes[1]
        )
        source = engine.source(budget)
        if is_replaced:
            loaded, changes = await self._load(source, -1), None
        elif (changed_at := shards.last_change_of([term_id(_SHAPES)], version)) != loaded.changed_at:
            loaded = self._loaded = await self._load(source, changed_at)
        if not loaded.shapes:
            return
        if is_assumed:
            raise Conflict("shapes have been installed, so the write must be checked at the latest version")
        data = DataGraph(begin(source, UNION_DATASET))
        affected = None
        if changes is not None:
            own = changes[:3].compress(changes[3] != SYSTEM_GRAPH, axis=1)
            affected = Affected(data, Rows(dict(zip("spo", own, strict=True)), own.shape[1]))
        failures = await validate(loaded.shapes, data, affected)
        if failures := [each for each in failures if each.shape.severity not in _MILD]:
            report = await ValidationReport.of(failures, data.run.lexicon, budget, _RESULTS_IN_A_REFUSAL)
            what = (
                "the data would break these shapes" if is_replaced else "it would break the installed shapes"
            )
            text = as_lines(report.statements())
            raise ShapeViolation(f"nothing was changed, because {what}: {report.summary()}", report=text)

    async def _load(self, source: Source, changed_at: int) -> _Loaded:
        record, budget = await _record(source), source.budget
        if record == self._loaded.record or not record:
            return _Loaded(changed_at, record, self._loaded.shapes if record else ())

        def read() -> list[Shape]:
            shapes = read_shapes(ShapesGraph(_statements_in(record)), budget, self._limits.max_nesting)
            return list(filter(_can_refuse, shapes))

        return _Loaded(changed_at, record, await budget.run(read, INLINE_ROWS))


def _can_refuse(shape: Shape) -> bool:
    reporting = [shape, *shape.reached(only_properties=True)]
    return any(each.constraints and each.severity not in _MILD for each in reporting)


async def _record(source: Source) -> Term | None:
    return next((text for _, text in await read_records(source, _SHAPES)), None)


def _statements_in(record: Term | None) -> list[Statement]:
    lines = split_literal(record).lexical.split("\n")[:-1] if record else []
    return [(s, p, o) for s, p, o in (line[:-2].split(" ", 2) for line in lines)]
