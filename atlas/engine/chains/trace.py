"""What a query's chains really did, for `explain`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from atlas.algebra.query import Conjunction
from atlas.algebra.text import tpql
from atlas.engine.chains.messages import Hop
from atlas.engine.chains.plan import Plan
from atlas.overlay.peers import Traffic


class Trace:
    def __init__(self) -> None:
        self.traffic = Traffic()
        self.algorithm = "auto"
        self._chains: list[tuple[Plan, Sequence[Hop]]] = []

    def record(self, plan: Plan, hops: Sequence[Hop]) -> None:
        self._chains.append((plan, hops))

    def report(self) -> dict[str, Any]:
        """`auto` is reported as SBV if any step followed bound values, and otherwise as QC."""
        steps = [
            _step(chain, plan, number, [hop for hop in hops if hop.step == number])
            for chain, (plan, hops) in enumerate(self._chains)
            for number in sorted({hop.step for hop in hops})
        ]
        spread = any("bound" in step["route"] for step in steps)
        return {
            "tpql": "\n".join(dict.fromkeys(_query(plan) for plan, _ in self._chains)),
            "algorithm": ("sbv" if spread else "qc") if self.algorithm == "auto" else self.algorithm,
            "messages": self.traffic.messages,
            "bytes": self.traffic.bytes,
            "steps": steps,
        }


def _query(plan: Plan) -> str:
    conjunction = Conjunction(
        tuple(step.pattern for step in plan.steps),
        tuple(constraint for step in plan.steps for constraint in step.constraints),
    )
    answers = plan.steps[-1].keep or conjunction.variables
    return f"{', '.join('?' + name.replace('.', '_') for name in answers)} : {tpql(conjunction)}"


def _step(chain: int, plan: Plan, number: int, hops: Sequence[Hop]) -> dict[str, Any]:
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
