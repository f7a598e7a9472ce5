"""LUBM's own 14 queries under OWL 2 RL, beside the time that `reasonable` needs for its closure."""

import argparse
import tempfile
import time
from pathlib import Path
from statistics import median

import pyoxigraph as ox
import reasonable

from benchmarks import datasets, report
from benchmarks.stores import Atlas

_FOLDER = datasets.PUBLIC_DATA / "lubm"
_UB, _DEPARTMENT = "http://swat.cse.lehigh.edu/onto/univ-bench.owl#", "http://www.Department0.University0.edu"
# It reaches the rules for transitive properties, restrictions and intersections.
_WRITTEN = f"""
    <urn:group> a <{_UB}ResearchGroup> ; <{_UB}subOrganizationOf> <{_DEPARTMENT}> .
    <urn:student> a <{_UB}GraduateStudent> ; <{_UB}takesCourse> <{_DEPARTMENT}/GraduateCourse0> .
"""


def closure_seconds(*files: Path) -> float:
    """Only the reasoning is timed, and not the reading of the files."""
    reasoner = reasonable.PyReasoner()
    for file in files:
        reasoner.load_file(str(file))
    started = time.perf_counter()
    reasoner.reason()
    return time.perf_counter() - started


def seconds(server: Atlas, text: str) -> float:
    started = time.perf_counter()
    server.query(text)
    return time.perf_counter() - started


def after_write(server: Atlas, text: str, operation: str) -> float:
    server.update(f"{operation} DATA {{ {_WRITTEN} }}")
    return seconds(server, text)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--universities", type=int, default=10, choices=[1, 10, 50])
    size = parser.parse_args().universities
    texts = [(_FOLDER / "reference" / f"q{number}.rq").read_text() for number in range(1, 15)]
    with tempfile.TemporaryDirectory() as name:
        document, ontology = datasets.lubm(size, Path(name)), Path(name) / "ontology.ttl"
        ox.serialize(ox.parse(path=_FOLDER / "univ-bench.owl", format=ox.RdfFormat.RDF_XML), ontology)
        with Atlas(Path(name) / "atlas") as server:
            server.load(ontology), server.load(document)
            server.await_idle()
            server.reconnect()
            server.parameters = (("inference", "owl"),)
            cold, rows = [seconds(server, text) for text in texts], []
            for number, text in enumerate(texts):
                warm = median(seconds(server, text) for _ in range(5))
                written = median(after_write(server, text, each) for each in ("INSERT", "DELETE") * 3)
                times = (f"{each * 1000:.1f}" for each in (cold[number], warm, written))
                rows.append([number + 1, f"{server.rows(text).total():,}", *times, f"{written / warm:.1f}"])
        theirs = closure_seconds(ontology, document.rename(document.with_suffix(".ttl")))
    header = ["Query", "Rows", "Cold, ms", "Warm, ms", "After a write, ms", "Against warm"]
    report.table(f"LUBM({size}) with inference=owl", header, rows)
    print(f"\nAll 14 from a cold start took {sum(cold):.2f} s, and reasonable's closure took {theirs:.2f} s.")


if __name__ == "__main__":
    main()
