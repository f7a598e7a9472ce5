"""Validation reports in a form that can be compared."""

from collections import Counter

import rdflib
from rdflib import SH

FIELDS = (
    SH.focusNode,
    SH.resultPath,
    SH.value,
    SH.resultSeverity,
    SH.sourceShape,
    SH.sourceConstraintComponent,
)


def results(graph, report):
    """A blank node is known only as one, and as a path by what it says."""

    def written(term, is_path):
        if not isinstance(term, rdflib.BNode):
            return term
        return (
            frozenset((p, written(o, True)) for p, o in graph.predicate_objects(term)) if is_path else "blank"
        )

    found = graph.objects(report, SH.result)
    return Counter(
        tuple(written(graph.value(each, name), name == SH.resultPath) for name in FIELDS) for each in found
    )


def results_of(graph):
    return results(graph, graph.value(predicate=rdflib.RDF.type, object=SH.ValidationReport))
