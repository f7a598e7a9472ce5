"""What an operator is asked for. Most fields let it do less work, and do not oblige it to."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import NamedTuple

from atlas.engine.rows import Rows
from atlas.engine.source import Scope

# The column that says, inside `GRAPH ?g`, which graph a row came from. It is not `?g` itself,
# because the pattern may use that variable for something else.
GRAPH = ".graph"
# The column that numbers the rows of an ordered demand, while a step that reorders them runs.
PLACE = ".place"

# Past this many, listing the wanted columns costs more than carrying the others.
_MAX_KEPT = 256


class Demand(NamedTuple):
    """What an operator's consumer needs of its rows.

    `keep`: the only columns that will be read; None is all.
    `distinct`: rows that are equal in those columns count once.
    `limit`: so many rows are enough. An operator that stops early gives exactly so many, so any other
    length is a whole answer. Only a conjunction gets it with a `seed` or an `outer`.
    `seed`: rows that agree with none of these will be thrown away, so they may be missing or wrong.
    `outer`: inside EXISTS, the bindings from outside. The true answer is what the operator gives, joined
    with each of them; an operator for which that would come too late joins them in itself (`attach`).
    The same goes for the GRAPH column and the graphs in `scope`.
    `ordered`: the one field that obliges. The rows come in an order that depends only on the query and the
    data, and a `limit` gives the first of them.
    """

    scope: Scope
    keep: frozenset[str] | None = None
    distinct: bool = False
    limit: int | None = None
    seed: Rows | None = None
    outer: Rows | None = None
    ordered: bool = False

    @property
    def correlated(self) -> list[str]:
        """The variables for each value of which the operator is, in effect, run anew."""
        names = list(self.outer.columns) if self.outer is not None else []
        return [*names, GRAPH] if self.scope.variable and GRAPH not in names else names

    def known(self, names: Collection[str]) -> Rows | None:
        """Values for some of `names`, outside which no solution is of use."""
        seed = narrowed(self.seed, names)
        return narrowed(self.outer, names) if seed is None else seed

    def wants(self, name: str) -> bool:
        return self.keep is None or name in self.keep

    def needing(self, names: Iterable[str]) -> Demand:
        if self.keep is None:
            return self
        keep = self.keep.union(names)
        return self._replace(keep=keep if len(keep) <= _MAX_KEPT else None)

    def afresh(
        self, names: Iterable[str] | None, *, distinct: bool = False, seed: Rows | None = None
    ) -> Demand:
        """A demand for all rows of these columns, in the same surroundings."""
        keep = None if names is None else frozenset((*names, *self.correlated))
        return Demand(self.scope, keep, distinct, None, seed, self.outer)

    def prune(self, rows: Rows) -> Rows:
        return rows if self.keep is None else rows.select(filter(self.keep.__contains__, rows.columns))

    def cut(self, rows: Rows) -> Rows:
        """No more than `limit` rows."""
        if self.limit is None:
            return rows
        return (self.prune(rows).distinct() if self.distinct else rows).slice(0, self.limit)


def narrowed(rows: Rows | None, names: Iterable[str]) -> Rows | None:
    """Those of the named columns that are bound in every row, if there are any."""
    if rows is None:
        return None
    columns = {
        name: rows.columns[name] for name in names if name in rows.columns and rows.columns[name].all()
    }
    return Rows(columns, len(rows)) if columns else None
