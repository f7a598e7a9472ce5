"""The judge itself: it accepts what some serial order explains, and nothing else."""

from itertools import permutations
from random import Random

import pytest

from tests.support.history import BrokenPromise, Event, check_serializable
from tests.support.requests import CELLS, Requests

START = Event("start", 0, 1, writes="xy", version=1)

ANOMALIES = {
    "lost update": [Event(name, 2, 3, [("x", "start")], "x") for name in "ab"],
    "write skew": [Event("a", 2, 3, [("y", "start")], "x"), Event("b", 2, 3, [("x", "start")], "y")],
    "two winners": [Event(name, 2, 3, [("z", None)], "z") for name in "ab"],
    "stale read": [Event("a", 2, 3, writes="x"), Event("r", 4, 5, [("x", "start")])],
    "read of the future": [Event("a", 4, 5, writes="x"), Event("r", 2, 3, [("x", "a")])],
    "half a write": [Event("a", 2, 9, writes="xy"), Event("r", 2, 9, [("x", "a"), ("y", "start")])],
    "read of a refused write": [Event("r", 2, 3, [("x", "a")])],
    "a write that comes and goes": [
        Event("a", 2, writes="x"),
        Event("r", 3, 4, [("x", "a")]),
        Event("s", 5, 6, [("x", "start")]),
    ],
    "long fork": [
        Event("a", 2, 9, writes="x"),
        Event("b", 2, 9, writes="y"),
        Event("r", 2, 9, [("x", "a"), ("y", "start")]),
        Event("s", 2, 9, [("x", "start"), ("y", "b")]),
    ],
    "a version that is too low": [Event("r", 2, 3, [("x", "start")], version=0)],
    "an old version with a wrong value": [
        Event("a", 2, 3, writes="x", version=2),
        Event("r", reads=[("x", "start")], version=2),
    ],
    "one version made twice": [Event(key, 2, 3, writes=key, version=2) for key in "xy"],
}


@pytest.mark.parametrize("name", ANOMALIES)
def test_an_anomaly_is_found(name):
    with pytest.raises(BrokenPromise):
        check_serializable([START, *ANOMALIES[name]])


def explains(order):
    latest = {}
    for at, event in enumerate(order):
        if any(later.ended < event.began for later in order[at:]):
            return False
        if any(latest.get(key) != writer for key, writer in event.reads):
            return False
        latest |= dict.fromkeys(event.writes, event.name)
    return True


def test_the_judge_agrees_with_trying_every_order():
    random, verdicts = Random(0), set()
    for _ in range(600):
        writes = {name: random.sample("xy", random.randint(0, 2)) for name in "abcd"}
        events = []
        for name, keys in writes.items():
            reads = [
                (key, random.choice([None, *(n for n in writes if key in writes[n] and n != name)]))
                for key in random.sample("xy", random.randint(0, 2))
            ]
            events.append(Event(name, began := random.random(), began + 2 * random.random(), reads, keys))
        verdicts.add(lawful := any(map(explains, permutations(events))))
        if lawful:
            check_serializable(events)
        else:
            with pytest.raises(BrokenPromise):
                check_serializable(events)
    assert verdicts == {True, False}


@pytest.mark.parametrize(
    ("removed", "added", "complaint"),
    [
        ([], [], None),
        ([("w1", "counter0", "w0")], [], "is lost"),
        ([], [("w1", "counter0", "w1")], "in part, or twice"),
        ([("counter0", "value", "1")], [], "partial or mixed"),
        ([("counter0", "value", "1")], [("counter0", "value", "2")], "partial or mixed"),
        ([], [("w2", "counter0", "w1")], "though it was refused"),
    ],
)
def test_the_last_read_shows_lost_doubled_and_partial_writes(removed, added, complaint):
    requests, rows = Requests(), set()
    writes = [requests.setup(), *(requests.increment(Random(0), ["counter0"]) for _ in range(2))]
    for version, write in enumerate(writes):
        requests.sending(write)
        requests.acknowledged(write, version, 3) if version < 2 else requests.refused(write, 503)
    for cell in CELLS:
        by, value = ("w1", "1") if cell == "counter0" else ("w0", "0")
        rows |= {(cell, "kind", "cell"), (cell, "by", by), (cell, "value", value), ("w0", cell, "nothing")}
    rows = rows.union([("w1", "counter0", "w0")], added).difference(removed)
    if complaint is None:
        requests.check(rows)
    else:
        with pytest.raises(BrokenPromise, match=complaint):
            requests.check(rows)
