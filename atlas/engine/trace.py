"""What a query really did, for `explain`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from atlas.algebra.query import Conjunction, Expression, Pattern
from atlas.algebra.text import tpql
from atlas.engine.chains.messages import Hop
from atlas.engine.chains.plan import ChainPlan
from atlas.overlay.peers import Contact, Traffic


class Trace:
    """Collects the steps of one query as they run, and makes the report of them."""

    def __init__(self) -> None:
        self.traffic = Traffic()
        self.algorithm = "auto"
        self.is_small = False
        self._chains: list[tuple[ChainPlan, Sequence[Hop]]] = []
        self._probes: list[dict[str, Any]] = []
        self._probed: dict[Pattern, None] = {}
        self._tested: dict[Expression, None] = {}
        self._holders: tuple[Sequence[Contact], int | None] | None = None
        self.me: Contact | None = None

    def record(self, plan: ChainPlan, hops: Sequence[Hop]) -> None:
        self._chains.append((plan, hops))

    def note_holders(self, holders: Sequence[Contact], shards: int) -> None:
        """Say who answered the probe that is about to be recorded, where this node alone could not."""
        self._holders = holders, shards

    def record_probe(self, step: Conjunction, route: str, rows: int, seconds: float) -> None:
        """A step of the small route. Its rows are joined on this node, whoever read the statements."""
        assert self.me
        (holders, shards), self._holders = self._holders or ([self.me], None), None
        milliseconds = round(seconds * 1000, 3)
        work = {
            node.id.hex(): {"address": node.address, "rows": rows, "milliseconds": milliseconds}
            for node in holders
        }
        self._probed.update(dict.fromkeys(step.patterns))
        self._tested.update(dict.fromkeys(step.constraints))
        where = {"chain": 0, "pattern": tpql(step), "route": route, "nodes": list(work), "shards": shards}
        self._probes.append(where | {"rows": rows, "milliseconds": milliseconds, "work": work})

    def report(self) -> dict[str, Any]:
        """The explanation as JSON. `auto` shows as SBV if any step followed bound values, or else QC."""
        if self.is_small:
            steps, conjunction = self._probes, Conjunction(tuple(self._probed), tuple(self._tested))
            text = _tpql(conjunction.variables, conjunction) if steps else ""
        else:
            steps = [
                _step(chain, plan, number, [hop for hop in hops if hop.step == number])
                for chain, (plan, hops) in enumerate(self._chains)
                for number in sorted({hop.step for hop in hops})
            ]
            text = "\n".join(dict.fromkeys(_query(plan) for plan, _ in self._chains))
        spread = any("bound" in step["route"] for step in steps)
        return {
            "tpql": text,
            "execution": "small" if self.is_small else "columns",
            "algorithm": ("sbv" if spread else "qc") if self.algorithm == "auto" else self.algorithm,
            "messages": self.traffic.messages,
            "bytes": self.traffic.bytes,
            "steps": steps,
        }


def _query(plan: ChainPlan) -> str:
    conjunction = Conjunction(
        tuple(step.pattern for step in plan.steps),
        tuple(constraint for step in plan.steps for constraint in step.constraints),
    )
    return _tpql(plan.steps[-1].keep or conjunction.variables, conjunction)


def _tpql(answers: Sequence[str], conjunction: Conjunction) -> str:
    return f"{', '.join('?' + name.replace('.', '_') for name in answers)} : {tpql(conjunction)}"


def _step(chain: int, plan: ChainPlan, number: int, hops: Sequence[Hop]) -> dict[str, Any]:
    step = plan.steps[number]
    work: dict[str, dict[str, Any]] = {}
    shards: set[int] = set()
    for hop in hops:
        done = work.setdefault(
            hop.node.id.hex(), {"address": hop.node.address, "rows": 0, "milliseconds": 0.0}
        )
        done["rows"] += hop.rows
        done["milliseconds"] = round(done["milliseconds"] + hop.seconds * 1000, 3)
        shards.update(hop.shards or (() if "bound" in hop.route else plan.lookup(number).shards(plan.scheme)))
    return {
        "chain": chain,
        "pattern": tpql(Conjunction((step.pattern,), step.constraints)),
        "route": ", ".join(dict.fromkeys(hop.route for hop in hops)),
        "nodes": list(work),
        "shards": len(shards) or None,  # not counted where one node has them all and probes
        "rows": sum(hop.rows for hop in hops),
        "milliseconds": max(done["milliseconds"] for done in work.values()),
        "work": work,
    }
