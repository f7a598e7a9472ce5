"""The sets of queries that `benchmarks.workloads` runs, and the data that each is asked of."""

import random
import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from benchmarks import datasets, library

OUTSIDE = datasets.PUBLIC_DATA / "workloads"
_VARIANTS = 200


@dataclass(frozen=True)
class Suite:
    """A query has one text, which is repeated, or many, each of which is sent once."""

    title: str
    queries: dict[str, list[str]]
    target: float | None = None  # times Oxigraph's speed
    # Queries for which Oxigraph is no judge: it respells numbers, cuts decimals at 18 places,
    # concatenates only strings, and has no look-around in regular expressions.
    unjudged: tuple[str, ...] = ()


@dataclass(frozen=True)
class Workload:
    document: Callable[[Path], Path]  # makes the data's file in a folder
    suites: Callable[[Path], list[Suite]]  # given that file
    needs: list[Path] = field(default_factory=list)


def _read(folder: Path) -> dict[str, list[str]]:
    return {path.stem: [path.read_text()] for path in sorted(folder.glob("*.rq"))}


def _outside(packed: Path, suites: Callable[[Path], list[Suite]]) -> Workload:
    return Workload(partial(datasets.unpacked, packed), suites, [packed])


def _bsbm(document: Path) -> list[Suite]:
    folder, driver = OUTSIDE / "bsbm", _BsbmDriver(document)
    explore = {
        name.removesuffix("-1"): list(dict.fromkeys(driver.vary(text) for _ in range(_VARIANTS)))
        for name, [text] in _read(folder / "explore").items()
        if name.endswith("-1")
    }
    return [
        Suite("BSBM explore", explore, 1),
        Suite("BSBM business intelligence", _read(folder / "bi"), 8),
        Suite("Sparqloscope", _read(folder / "sparqloscope"), 20),
        Suite("Sparqloscope statistics", _read(folder / "statistics")),
    ]


class _BsbmDriver:
    """Draws constants as BSBM's driver does: a most specific type, features of its products, any instance."""

    _INSTANCE = re.compile(r"<[^<>]*/(ProductType|ProductFeature|Product|Offer|Review)\d+>")
    _THRESHOLD = re.compile(r"(?<=[<>] )\d+(?= ?\))")

    def __init__(self, document: Path) -> None:
        self._chance = random.Random(0)
        instances: dict[str, set[str]] = defaultdict(set)
        types: dict[str, set[str]] = defaultdict(set)
        features: dict[str, set[str]] = defaultdict(set)
        general = set()
        with document.open() as lines:
            for line in lines:
                subject, predicate, target, _ = line.split(" ", 3)
                if predicate.endswith("#subClassOf>"):
                    general.add(target)
                elif predicate.endswith("/productFeature>"):
                    features[subject].add(target)
                elif predicate.endswith("#type>") and (found := self._INSTANCE.fullmatch(subject)):
                    instances[found[1]].add(subject)
                    if self._INSTANCE.fullmatch(target):
                        types[target].add(subject)
        self._instances = {kind: sorted(members) for kind, members in instances.items()}
        self._features = {
            kind: sorted(set().union(*map(features.get, products)))
            for kind, products in sorted(types.items())
            if kind not in general
        }

    def vary(self, text: str) -> str:
        choose = self._chance.choice
        kind = choose(list(self._features))
        pools = self._instances | {"ProductType": [kind], "ProductFeature": self._features[kind]}
        drawn: dict[str, str] = {}
        text = self._INSTANCE.sub(lambda found: drawn.setdefault(found[0], choose(pools[found[1]])), text)
        return self._THRESHOLD.sub(lambda _: str(self._chance.randint(1, 500)), text)


def _watdiv(_: Path) -> list[Suite]:
    folder = OUTSIDE / "watdiv"
    return [
        Suite("WatDiv basic", _read(folder / "basic"), 2),
        Suite("WatDiv linear", _read(folder / "linear")),
    ]


def _qudt(_: Path) -> list[Suite]:
    unjudged = ("qa-16", "qa-23", "qa-32", "qa-33", "qa-34", "qa-35", "qa-36", "validation-")
    return [Suite("QUDT", _read(OUTSIDE / "qudt" / "queries"), 2, unjudged)]


def _library(_: Path) -> list[Suite]:
    return [
        Suite("Library look-ups", library.lookups(_VARIANTS)),
        Suite("Library reports", {name: [text] for name, text in library.reports().items()}),
    ]


WORKLOADS = {
    "library": Workload(library.generate, _library),
    "bsbm": _outside(OUTSIDE / "bsbm" / "bsbm.nt.xz", _bsbm),
    "watdiv": _outside(OUTSIDE / "watdiv" / "watdiv.nt.xz", _watdiv),
    "qudt": _outside(OUTSIDE / "qudt" / "qudt.ttl.xz", _qudt),
}
