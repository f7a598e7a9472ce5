"""The rows that travel along a chain, the receipts that come back, and the calls that carry them."""

from __future__ import annotations

from dataclasses import dataclass, field

from atlas.engine.holders.messages import Allowance
from atlas.engine.rows import Rows
from atlas.overlay.messages import Request, wire
from atlas.overlay.peers import Body, Contact, NodeId
from atlas.rdf.columns import Terms
from atlas.shards.view import View
from atlas.storage.entries import Index


@wire
@dataclass(frozen=True, slots=True)
class JobTicket:
    """What another node needs in order to take part in a `ChainJob`."""

    name: bytes
    plan: Body
    origin: Contact
    view: View
    allowance: Allowance
    avoid: list[NodeId]
    limit: int | None
    cap: int | None


@wire
@dataclass(slots=True)
class RowBatch:
    """Rows for a holder of `shards` (None: all) to join, by probing an index or else by the step's lookup."""

    rows: Rows
    shards: list[int] | None
    probe: Index | None = None

    def __post_init__(self) -> None:
        if self.probe is not None:
            self.probe = Index(self.probe)  # it arrives from another node as a number


@wire
@dataclass(frozen=True, slots=True)
class Hop:
    """What one node did in one step."""

    step: int
    node: Contact
    route: str
    shards: list[int] | None
    rows: int
    seconds: float


@wire
@dataclass(slots=True)
class Receipt:
    """Says that a part of the chain has ended. Results are in it only on their last leg, to the origin."""

    hops: list[Hop] = field(default_factory=list)
    results: list[Rows] = field(default_factory=list)
    parked: list[Contact] = field(default_factory=list)  # once for each call that left batches there
    capped: bool = False
    terms: list[Terms] = field(default_factory=list)  # those in the results that a summary computed

    def absorb(self, other: Receipt) -> None:
        self.hops += other.hops
        self.results += other.results
        self.terms += other.terms
        self.parked += other.parked
        self.capped |= other.capped


@wire
@dataclass(frozen=True, slots=True)
class StepReply:
    """A receipt, or else the node that failed and why; and the traffic that the step caused further on."""

    receipt: Receipt | None
    failure: tuple[NodeId, str] | None
    messages: int
    size: int


@dataclass(frozen=True, slots=True)
class RunStep(Request[StepReply]):
    """Join batches, and so many more that were `parked` here, as one of a number of `workers`.

    With no number, the receiver has all the rows, and carries the chain on.
    """

    job: JobTicket
    number: int
    batches: list[RowBatch]
    workers: int | None
    parked: int


@dataclass(frozen=True, slots=True)
class ParkRows(Request[None]):
    """Keep batches for a step that the round's leader will start, for some seconds at most."""

    job: bytes
    number: int
    batches: list[RowBatch]
    seconds: float


@dataclass(frozen=True, slots=True)
class DeliverRows(Request[None]):
    """Results, straight from a chain's last step to its origin."""

    job: bytes
    results: list[Rows]
    terms: list[Terms]
