"""The SPARQL that clients send while faults strike, and the judge of their answers. Threads may share it.

The data is a few keys, each the subject of its own statements: counters and accounts, slots that the first
to come takes, and graphs that are replaced whole. Each write signs what it writes, and leaves a receipt
`<write> <key> <earlier write>` for each key that it touched. So the last read shows which writes took
effect, how often, and what each of them read.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from itertools import count
from math import inf

from tests.support.history import BrokenPromise, Event, check_serializable

COUNTERS, ACCOUNTS = ["counter0", "counter1"], ["account0", "account1", "account2"]
CELLS, GRAPHS = COUNTERS + ACCOUNTS, ["graph0", "graph1"]
ALGORITHMS = ("auto", "qc", "sbv")
EVERYTHING = "SELECT ?s ?p ?o { { ?s ?p ?o } UNION { GRAPH ?g { ?s ?p ?o } } }"
SIGNED = "SELECT ?s ?p ?o { ?s <urn:by> ?by . ?s ?p ?o }"

_ITEMS = 3  # in a graph
_CLAIMS_A_SLOT = 3


@dataclass
class Write:
    """One update, however often it is sent. `name` serves as its idempotency key."""

    name: str
    text: str = ""
    has_secret: bool = False
    adds: dict[str, int] = field(default_factory=dict)  # to cells
    also_reads: list[str] = field(default_factory=list)
    replaces: list[str] = field(default_factory=list)  # without reading them
    claims: str | None = None  # a slot, which it takes unless another write has
    needs_free: str | None = None  # a slot, whose secret forbids this write once it is taken
    rereads: bool = False
    must_fail: bool = False
    seen_by_client: list[tuple[str, str | None]] = field(default_factory=list)  # in a held transaction
    # What became of it:
    began: float = inf
    ended: float = inf
    doubts: int = 0  # attempts that have not been refused for certain
    reply: tuple[int | None, int] | None = None  # the version, and how many statements it inserted
    found_taken: bool = False
    may_be_ahead: bool = False


@dataclass
class Read:
    text: str
    keys: list[str]  # those that it finds if they have been written
    name: str = "a read"
    began: float = -inf  # as it stays for a read of an old version
    ended: float = inf
    rows: list[tuple[str, str, str]] | None = None
    version: int | None = None
    may_be_ahead: bool = False


def bare(term):
    """An IRI without `urn:`, or a literal's text. It takes them with or without their syntax."""
    return term.split('"')[1] if term[0] == '"' else term.strip("<>").removeprefix("urn:")


class Requests:
    """It makes requests, and is told of their fate. The first write must be `setup`."""

    def __init__(self, prefix="w"):
        self.writes = {}
        self.reads = []
        self._numbers, self._claims, self._ticks = count(), count(), count()
        self._prefix = prefix
        self._slots = ["slot0"]

    def setup(self):
        write = self._new(replaces=CELLS)
        cells = (
            f"<urn:{cell}> <urn:kind> <urn:cell> ; <urn:by> <urn:{write.name}> ; <urn:value> 0 ."
            f" <urn:{write.name}> <urn:{cell}> <urn:nothing> ."
            for cell in CELLS
        )
        write.text = f"INSERT DATA {{ {' '.join(cells)} }}"
        return write

    def any_write(self, random):
        kinds = [self.increment] * 3 + [self.transfer, self.claim, self.replace] * 2
        return random.choice([*kinds, self.look_and_increment, self.trespass, self.note, self.failing])(
            random
        )

    def increment(self, random, counters=COUNTERS):
        write = self._new(adds={random.choice(counters): 1})
        write.text = _adding(write, write.adds)
        return write

    def look_and_increment(self, random):
        """It reads a cell that it does not write, so two of them can make a write skew."""
        written, other = random.sample(COUNTERS, 2)
        write = self._new(adds={written: 1}, also_reads=[other])
        write.text = _adding(write, write.adds, write.also_reads)
        return write

    def transfer(self, random, in_steps=False):
        """In one operation, or in three, of which the last must see what the first wrote."""
        (payer, payee), amount = random.sample(ACCOUNTS, 2), random.randint(1, 99)
        write = self._new(adds={payer: -amount, payee: amount}, rereads=in_steps or random.random() < 0.5)
        write.text = _adding(write, write.adds)
        if write.rereads:
            reread = (
                f"INSERT {{ <urn:{write.name}> <urn:reread> ?by }} WHERE {{ <urn:{payer}> <urn:by> ?by }}"
            )
            write.text = " ; ".join([*(_adding(write, dict([each])) for each in write.adds.items()), reread])
        return write

    def claim(self, _):
        number, place = divmod(next(self._claims), _CLAIMS_A_SLOT)
        slot = f"slot{number}"
        if number and not place:
            self._slots.append(slot)
        write = self._new(claims=slot, has_secret=True)
        write.text = (
            f"INSERT {{ <urn:{slot}> <urn:by> <urn:{write.name}> ; <urn:value> 1 ."
            f" <urn:{write.name}> <urn:{slot}> <urn:nothing> }}"
            f" WHERE {{ FILTER NOT EXISTS {{ <urn:{slot}> <urn:by> ?anyone }} }}"
        )
        return write

    def trespass(self, random):
        write = self.increment(random)
        write.needs_free = self._slots[-1]
        write.text += f" ; DELETE DATA {{ <urn:{write.needs_free}> <urn:value> 1 }}"
        return write

    def replace(self, random, graphs=GRAPHS, may_move=True):
        write = self._new(replaces=[graph := random.choice(graphs)])
        content = " ".join(f"<urn:{graph}> <urn:{p}> <urn:{o}> ." for p, o in _graph_content(write.name))
        receipt = f"<urn:{write.name}> <urn:{graph}> <urn:nothing>"
        target = random.choice([graph, "draft"]) if may_move else graph
        insert = f"INSERT DATA {{ {receipt} GRAPH <urn:{target}> {{ {content} }} }}"
        moving = f"{insert} ; MOVE <urn:draft> TO <urn:{graph}>"
        write.text = f"DROP SILENT GRAPH <urn:{graph}> ; {insert}" if target == graph else moving
        return write

    def note(self, _):
        """It reads nothing, and writes only its receipt."""
        write = self._new(replaces=["notes"])
        write.text = f"INSERT DATA {{ <urn:{write.name}> <urn:notes> <urn:nothing> }}"
        return write

    def failing(self, random):
        write = random.choice([self.transfer, self.replace])(random)
        write.text += " ; COPY <urn:missing> TO <urn:graph0>"
        write.must_fail = True
        return write

    def any_read(self, random):
        """Between them the forms go by every index."""
        slots, two = list(self._slots), random.sample(CELLS + self._slots[-2:], 2)
        by_number = "SELECT ?s ?p ?o { ?s <urn:value> ?n . ?s ?p ?o FILTER (?n > -1000000) }"
        graphs = "SELECT ?s ?p ?o { GRAPH ?g { ?s ?p ?o } }"
        return random.choice(
            [
                Read(SIGNED, CELLS + slots),
                Read(by_number, CELLS + slots),
                Read("SELECT ?s ?p ?o { ?s <urn:kind> <urn:cell> . ?s ?p ?o }", CELLS),
                self.read_of(two),
                Read(graphs, GRAPHS),
                Read(f"SELECT ?s ?p ?o {{ {{ {graphs} }} UNION {{ {SIGNED} }} }}", CELLS + slots + GRAPHS),
            ]
        )

    def read_of(self, keys):
        """Of cells or slots, by their subjects."""
        arms = (f"{{ <urn:{key}> ?p ?o BIND (<urn:{key}> AS ?s) }}" for key in keys)
        return Read(f"SELECT ?s ?p ?o {{ {' UNION '.join(arms)} }}", list(keys))

    def now(self):
        return next(self._ticks)

    def sending(self, write):
        """Before each attempt. It stays in doubt unless `acknowledged` or `refused` follows."""
        write.began = min(write.began, self.now())
        write.doubts += 1

    def acknowledged(self, write, version, inserted):
        if write.reply and write.reply != (version, inserted):
            raise BrokenPromise(
                f"{write.name} was answered with {write.reply}, and then with {version, inserted}"
            )
        write.reply, write.ended = (version, inserted), min(write.ended, self.now())

    def refused(self, write, status):
        """With an answer which promises that nothing was changed."""
        write.doubts -= 1
        if status == 403 and write.needs_free:
            write.found_taken = True
        elif status not in (409, 410, 503) and not (write.must_fail and status == 400):
            raise BrokenPromise(f"{write.name} was refused with {status}: {write.text}")

    def answered(self, read, rows, version):
        read.rows, read.version, read.ended = [tuple(map(bare, row)) for row in rows], version, self.now()
        self.reads.append(read)

    def writers_seen(self, read):
        """Each key of an answered read, with the write that it came from."""
        found = _by_subject(read)
        return [(key, dict(found.get(key, ())).get("by")) for key in dict.fromkeys([*read.keys, *found])]

    def check(self, rows):
        """Judge everything, given the answer to `EVERYTHING` once all the clients have stopped."""
        last = Read(EVERYTHING, CELLS + GRAPHS + self._slots, "the last read", self.now())
        self.answered(last, rows, None)
        receipts = {name: pairs for name, pairs in _by_subject(last).items() if name in self.writes}
        last.rows = [row for row in last.rows if row[0] not in receipts]
        owners = dict(self.writers_seen(last))
        events = [_event(write, receipts.get(name, []), owners) for name, write in self.writes.items()]
        for read in self.reads:
            seen = self.writers_seen(read)
            events.append(Event(read.name, read.began, read.ended, seen, (), read.version, read.may_be_ahead))
        check_serializable(filter(None, events))
        values = {}
        for read in self.reads:
            for key, pairs in _by_subject(read).items():
                if sorted(pairs) != sorted(self._content(key, dict(pairs).get("by"), receipts, values)):
                    raise BrokenPromise(f"{read.name} found a partial or mixed write of {key}: {pairs}")

    def _new(self, **facts):
        name = f"{self._prefix}{next(self._numbers)}"
        self.writes[name] = Write(name, **facts)
        return self.writes[name]

    def _content(self, key, writer, receipts, values):
        """What a write left of a key. `values` remembers the sums that are known."""
        if key in GRAPHS or writer is None:
            return _graph_content(writer) if writer else []
        if key not in CELLS:
            return [("by", writer), ("value", "1")]
        chain = [writer]
        while chain[-1] != "nothing" and (key, chain[-1]) not in values:
            chain.append(dict(receipts[chain[-1]])[key])
        value = values.get((key, chain.pop()), 0)
        for name in reversed(chain):
            value = values[key, name] = value + self.writes[name].adds.get(key, 0)
        return [("by", writer), ("kind", "cell"), ("value", str(value))]


def _adding(write, amounts, also_reads=()):
    me, old, new, conditions = f"<urn:{write.name}>", [], [], []
    for at, (cell, amount) in enumerate(amounts.items()):
        old.append(f"<urn:{cell}> <urn:by> ?by{at} ; <urn:value> ?old{at} .")
        new.append(f"<urn:{cell}> <urn:by> {me} ; <urn:value> ?new{at} . {me} <urn:{cell}> ?by{at} .")
        conditions.append(f"BIND (?old{at} + {amount} AS ?new{at})")
    for cell in also_reads:
        new.append(f"{me} <urn:{cell}> ?{cell} .")
        conditions.append(f"<urn:{cell}> <urn:by> ?{cell} .")
    return (
        f"DELETE {{ {' '.join(old)} }} INSERT {{ {' '.join(new)} }} WHERE {{ {' '.join(old + conditions)} }}"
    )


def _graph_content(writer):
    return [("by", writer), *(("item", f"{writer}-{number}") for number in range(_ITEMS))]


def _by_subject(read):
    found = defaultdict(list)
    for s, p, o in read.rows:
        found[s].append((p, o))
    return found


def _event(write, receipts, owners):
    """What a write amounted to, if anything: a commit, or a read that found a slot taken."""
    name, (version, inserted) = write.name, write.reply or (None, None)
    if not receipts:
        if write.reply and not (write.claims and inserted == 0):
            raise BrokenPromise(f"{name} was acknowledged, and is lost: {write.text}")
        if not write.reply and not write.found_taken:
            return None
        if (owner := owners[slot := write.claims or write.needs_free]) is None:
            raise BrokenPromise(f"{name} found {slot} taken, and nobody has it")
        return Event(name, write.began, write.ended, [(slot, owner)], (), version, write.may_be_ahead)
    if write.must_fail or not write.doubts or inserted == 0:
        raise BrokenPromise(f"{name} took effect, though it was refused or changed nothing: {write.text}")
    written = [*write.adds, *write.replaces, *filter(None, [write.claims])]
    if sorted(key for key, _ in receipts) != sorted(written + write.also_reads + ["reread"] * write.rereads):
        raise BrokenPromise(f"{name} took effect in part, or twice: {receipts} from {write.text}")
    if dict(receipts).get("reread", name) != name:
        raise BrokenPromise(f"{name} did not see its own change: {receipts}")
    reads = [(key, earlier) for key, earlier in receipts if key in write.adds or key in write.also_reads]
    reads += [(slot, None) for slot in (write.claims, write.needs_free) if slot]
    return Event(name, write.began, write.ended, reads + write.seen_by_client, written, version)
