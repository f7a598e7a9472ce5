"""SHACL validation beside pySHACL, and what installed shapes add to a small update."""

import tempfile
import time
from pathlib import Path

import pyshacl
import rdflib

import atlas
from benchmarks import datasets, report
from benchmarks.speed import typical
from benchmarks.stores import Atlas

_PREFIXES = """
    PREFIX sh: <http://www.w3.org/ns/shacl#> PREFIX xsd: <http://www.w3.org/2001/XMLSchema#>
    PREFIX ub: <http://swat.cse.lehigh.edu/onto/univ-bench.owl#>
"""
# LUBM satisfies all of these but the last, which is only a warning.
_SHAPES = f"""{_PREFIXES}
    <urn:Student> sh:targetClass ub:UndergraduateStudent, ub:GraduateStudent ; sh:property
        [ sh:path ub:name ; sh:minCount 1 ; sh:maxCount 1 ; sh:datatype xsd:string ; sh:maxLength 60 ],
        [ sh:path ub:emailAddress ; sh:maxCount 1 ; sh:pattern "^[^@]+@[^@]+$" ],
        [ sh:path ub:memberOf ; sh:minCount 1 ; sh:class ub:Department ],
        [ sh:path (ub:memberOf ub:subOrganizationOf) ; sh:class ub:University ],
        [ sh:path ub:takesCourse ; sh:minCount 1 ;
          sh:or ([ sh:class ub:Course ] [ sh:class ub:GraduateCourse ]) ],
        [ sh:path ub:advisor ; sh:maxCount 1 ;
          sh:node [ sh:property [ sh:path ub:worksFor ; sh:minCount 1 ] ] ] .
    <urn:Course> sh:targetClass ub:Course, ub:GraduateCourse ; sh:property
        [ sh:path [ sh:inversePath ub:teacherOf ] ; sh:minCount 1 ; sh:maxCount 1 ] .
    <urn:Publication> sh:targetClass ub:Publication ; sh:property
        [ sh:path ub:publicationAuthor ; sh:minCount 1 ],
        [ sh:path ub:publicationAuthor ; sh:maxCount 5 ; sh:severity sh:Warning ] .
"""


def update(number: int) -> str:
    student = f"<http://www.Department0.University0.edu/UndergraduateStudent{number % 400}>"
    return f"""{_PREFIXES} DELETE {{ {student} ub:emailAddress ?old }}
        INSERT {{ {student} ub:emailAddress "{number}@example.org" }}
        WHERE {{ {student} ub:emailAddress ?old }}"""


def validation(server: Atlas, document: Path) -> list[str]:
    """Both have the data beforehand: Atlas in its store, and pySHACL in memory."""
    graph, shapes = rdflib.Graph().parse(document), rdflib.Graph().parse(data=_SHAPES)
    with atlas.connect(server.url) as store:
        started = time.perf_counter()
        found = len(store.validate(shapes).results)
        ours = time.perf_counter() - started
    started = time.perf_counter()
    _, results, _ = pyshacl.validate(graph, shacl_graph=shapes, inplace=True)
    theirs = time.perf_counter() - started
    assert found == len(set(results.objects(None, rdflib.SH.result))), "the reports differ"
    return [f"{found:,}", f"{ours:.2f}", f"{theirs:.1f}", f"{theirs / ours:.0f}"]


def main() -> None:
    updates, validations = [], []
    for size in (1, 10):
        with tempfile.TemporaryDirectory() as name:
            document = datasets.lubm(size, Path(name))
            with Atlas(Path(name) / "plain") as plain, Atlas(Path(name) / "guarded") as guarded:
                plain.load(document), guarded.load(document)
                plain.await_idle()
                validations.append([f"LUBM({size})", *validation(plain, document)])
                with atlas.connect(guarded.url) as store:
                    store.install_shapes(rdflib.Graph().parse(data=_SHAPES))
                without, with_shapes = typical([plain, guarded], lambda to, at: to.update(update(at)))
        times = f"{without * 1000:.2f}", f"{with_shapes * 1000:.2f}", f"{with_shapes / without:.1f}"
        updates.append([f"LUBM({size})", *times])
    report.table("Validation", ["Data", "Results", "Atlas, s", "pySHACL, s", "Times as fast"], validations)
    report.table("Replacing one value", ["Data", "Without shapes, ms", "With them, ms", "Ratio"], updates)


if __name__ == "__main__":
    main()
