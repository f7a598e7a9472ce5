"""Validating by SHACL, and installing shapes."""

from __future__ import annotations

import shutil
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

from atlas.client import calls
from atlas.client.display import counted, table
from atlas.client.documents import Source
from atlas.client.request import IDEMPOTENCY_KEY, Count, HttpRequest, Versioned, new_key, read_json
from atlas.client.results import Result, read_result, text_rows
from atlas.rdf import formats
from atlas.rdf.prefixes import WELL_KNOWN, abbreviated
from atlas.rdf.terms import RDF, Term, as_lines, split_literal

if TYPE_CHECKING:
    import rdflib

_SH = WELL_KNOWN["sh"]
_AS_LINES = {"Accept": formats.N_TRIPLES.media_type}
_SIGNS = {"inversePath": "^{}", "zeroOrOnePath": "{}?", "zeroOrMorePath": "{}*", "oneOrMorePath": "{}+"}


class ValidationResult(NamedTuple):
    """Terms are written as in Turtle, and a path as in SPARQL. What a result lacks is ""."""

    severity: str
    focus: str
    path: str
    value: str
    message: str


class Validation(Versioned):
    """What `Store.validate` reports. It is true if the data conforms, and it prints as a table.

    Example:
        report = store.validate("shapes.ttl")
        for result in report.results:
            print(result.focus, result.message)
    """

    def __init__(self, report: Result) -> None:
        self._report = report
        self._about: dict[Term, dict[str, Term]] = {}
        for subject, predicate, object_ in text_rows(report):
            self._about.setdefault(str(subject), {})[str(predicate)[1:-1].removeprefix(_SH)] = str(object_)
        self.results = sorted(self._result(each) for each in self._about.values() if "focusNode" in each)
        self.conforms = not self.results

    def __bool__(self) -> bool:
        return self.conforms

    def __str__(self) -> str:
        return "\n".join(validation_lines(self, shutil.get_terminal_size().columns))

    def to_graph(self) -> rdflib.Graph:
        """SHACL's own report."""
        return self._report.to_graph()

    def _result(self, fields: dict[str, Term]) -> ValidationResult:
        severity, focus, value = (
            abbreviated(fields[name], WELL_KNOWN) if name in fields else ""
            for name in ("resultSeverity", "focusNode", "value")
        )
        path = self._path(fields["resultPath"]) if "resultPath" in fields else ""
        return ValidationResult(
            severity.removeprefix("sh:"), focus, path, value, split_literal(fields["resultMessage"]).lexical
        )

    def _path(self, node: Term, separator: str = "/") -> str:
        if node[0] != "_":
            return abbreviated(node, WELL_KNOWN)
        fields, steps = self._about[node], []
        for name in fields.keys() & _SIGNS:
            return _SIGNS[name].format(self._path(fields[name]))
        if "alternativePath" in fields:
            return self._path(fields["alternativePath"], "|")
        while RDF + "first" in fields:
            steps.append(self._path(fields[RDF + "first"]))
            fields = self._about.get(fields[RDF + "rest"], {})
        return f"({separator.join(steps)})"


def validation_lines(report: Validation, fit: int | None) -> Iterator[str]:
    if report.conforms:
        yield "The data conforms."
    else:
        yield from table(ValidationResult._fields, report.results, fit)
        yield f"({counted(len(report.results), 'result')})"


def as_turtle(report: Validation) -> str:
    return as_lines(text_rows(report._report))


def read_validation(content_type: str, body: bytes) -> Validation:
    return Validation(read_result(content_type, body))


def validate(
    shapes: Source,
    *,
    graph: calls.Iris = None,
    format: str | None = None,
    timeout: float | None = None,
    at: calls.At = None,
) -> HttpRequest[Validation]:
    """Check the data against SHACL shapes, which are given as to `publish`.

    All graphs are read, or those named.
    """
    sent = calls.publish(shapes, format=format)
    headers = {name: value for name, value in sent.headers.items() if name != IDEMPOTENCY_KEY}
    options = {"base": sent.options["base"], "graph": graph, "timeout": timeout, "at": at}
    return HttpRequest("POST", "/shacl", read_validation, options, headers | _AS_LINES, sent.body)


def shapes(*, at: calls.At = None) -> HttpRequest[Result]:
    """The statements of the installed shapes. It raises `NotFound` if there are none."""
    return HttpRequest("GET", "/shapes", read_result, {"at": at}, _AS_LINES)


def install_shapes(shapes: Source, *, format: str | None = None) -> HttpRequest[Count]:
    """Have every commit satisfy these shapes, and count those with targets."""
    sent = calls.publish(shapes, format=format)
    return HttpRequest("PUT", "/shapes", _count, {"base": sent.options["base"]}, sent.headers, sent.body)


def remove_shapes() -> HttpRequest[Count]:
    """Let commits go unchecked again."""
    return HttpRequest("DELETE", "/shapes", _count, headers=new_key())


def _count(content_type: str, body: bytes) -> Count:
    return Count(read_json(content_type, body)["shapes"])
