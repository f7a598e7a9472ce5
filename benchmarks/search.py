"""Selective searches beside the same questions by `CONTAINS` on Oxigraph, and what the index costs."""

import json
import random
import re
import tempfile
import time
from pathlib import Path
from urllib.request import urlopen

from benchmarks import datasets, report
from benchmarks.speed import typical
from benchmarks.stores import Atlas, Oxigraph

_SEARCHES = 20
# For each data set: its file, a property with texts, and the part of one of those that is searched for.
_DATA = {
    "BSBM": ("workloads/bsbm/bsbm.nt.xz", "<http://www.w3.org/2000/01/rdf-schema#comment>", r"\b[a-z]{9,}\b"),
    "LUBM(50)": (
        "lubm/lubm-50.nt.xz",
        "<http://swat.cse.lehigh.edu/onto/univ-bench.owl#emailAddress>",
        r"\w+@[\w.]+",
    ),
}


def sought(document: Path, predicate: str, form: str) -> list[str]:
    """Some words or phrases of the property's texts, drawn by a fixed seed."""
    with document.open() as lines:
        texts = [line.partition(predicate)[2].split('"')[1] for line in lines if f" {predicate} " in line]
    return random.Random(1).sample(
        sorted({each for text in texts for each in re.findall(form, text)}), _SEARCHES
    )


def measure(document: Path, predicate: str, form: str) -> list[str]:
    words = sought(document, predicate, form)
    with Atlas(document.parent / "atlas") as atlas, Oxigraph(document.parent / "oxigraph") as oxigraph:
        forms = {
            atlas: f"SELECT ?s {{ ?s <http://jena.apache.org/text#query> ({predicate} '\"WORDS\"') }}",
            oxigraph: f"SELECT DISTINCT ?s {{ ?s {predicate} ?o FILTER(CONTAINS(?o, 'WORDS')) }}",
        }
        for server in forms:
            server.load(document)
        atlas.await_idle()
        atlas.reconnect(), oxigraph.reconnect()
        started = time.perf_counter()
        atlas.query(forms[atlas])
        building = time.perf_counter() - started
        ours, theirs = typical(
            list(forms), lambda to, at: to.query(forms[to].replace("WORDS", words[at % _SEARCHES]))
        )
        matches = 0
        for each in words:
            found, containing = (server.rows(text.replace("WORDS", each)) for server, text in forms.items())
            # `CONTAINS` also finds the longer words that have this one in them.
            assert found and found <= containing, f"the search for {each} has other answers"
            matches += len(found)
        size = json.load(urlopen(f"{atlas.url}/status"))["text_index_bytes"]
    times = f"{ours * 1000:.1f}", f"{theirs * 1000:.0f}", f"{theirs / ours:.0f}"
    return [f"{matches / _SEARCHES:.0f}", *times, f"{building:.1f}", f"{size / 1e6:.0f}"]


def main() -> None:
    rows = []
    for name, (file, predicate, form) in _DATA.items():
        with tempfile.TemporaryDirectory() as scratch:
            rows.append(
                [
                    name,
                    *measure(datasets.unpacked(datasets.PUBLIC_DATA / file, Path(scratch)), predicate, form),
                ]
            )
    header = [
        "Data",
        "Matches",
        "Atlas, ms",
        "Oxigraph, ms",
        "Times as fast",
        "Building the index, s",
        "Index, MB",
    ]
    report.table("Selective searches", header, rows)


if __name__ == "__main__":
    main()
