"""Adapts the text of a SPARQL query or update, so that it means to Atlas what it means to rdflib."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping
from functools import cache, partial
from itertools import pairwise
from typing import Any

from rdflib import Graph, URIRef

from atlas.algebra.query import Call, Expression, Extend, Template, Var
from atlas.algebra.update import Modify
from atlas.algebra.walk import nodes
from atlas.client.terms import from_rdflib
from atlas.errors import BadQuery
from atlas.rdf.terms import DEFAULT_BASE

_NAME = r"\w\u00B7\u0300-\u036F\u203F\u2040"
_STRING = "|".join(
    rf"{q}{{3}}(?:{q}{{0,2}}+(?:[^{q}\\]|\\.))*+{q}{{3}}|{q}(?:[^{q}\\\n\r]++|\\.)*+{q}" for q in "\"'"
)
# Strings, IRIs, language tags and comments are matched only so that nothing is looked for inside them.
_TOKEN = re.compile(
    rf"""{_STRING} | <[^<>"{{}}|^`\x00-\x20]*+> | @[a-zA-Z0-9-]++ | \#[^\n\r]*+
    | [?$](?P<variable>[{_NAME}]++)
    | (?P<prefix>(?:\w[{_NAME}.-]*+)?):(?:[{_NAME}:%-]|\\.|\.++(?=[{_NAME}:%\\-]))*+
    | (?P<word>[^\W\d]\w*+|[{{}};]) | \d++""",
    re.VERBOSE | re.DOTALL,
)


@cache
def _built_in_prefixes() -> dict[str, URIRef]:
    return dict(Graph().namespaces())


class SparqlText:
    """A text and its tokens. Only a node checks its grammar."""

    def __init__(self, text: str, namespaces: Mapping[str, Any]) -> None:
        self._text = text
        self._tokens = [token for token in _TOKEN.finditer(text) if token.lastgroup]
        known = {**_built_in_prefixes(), **namespaces}
        used = sorted({token["prefix"] for token in self._tokens} & known.keys())
        # All on the first line, so that errors keep their line numbers.
        self._prologue = "".join(f"PREFIX {name}: {from_rdflib(URIRef(known[name]))} " for name in used)

    def __str__(self) -> str:
        return self._prologue + self._text

    def has_keyword(self, keyword: str) -> bool:
        return keyword in map(_keyword, self._tokens)

    def free_variables(self) -> set[str]:
        """The variables that the text uses, and does not assign with AS."""
        assigned = {after["variable"] for token, after in pairwise(self._tokens) if _keyword(token) == "AS"}
        return {token["variable"] for token in self._tokens if token["variable"]} - assigned

    def within_graph(self, name: URIRef | None) -> str:
        """The update of a Graph, for which DEFAULT is that graph. None is the real default graph."""
        edits = []
        for operation in self._operations():
            verb, target = _keyword(operation[0]), _keyword(operation[-1])
            if verb in ("CLEAR", "DROP") and target in ("ALL", "NAMED"):
                raise BadQuery(
                    f"{verb} {target} would empty other graphs than this Graph: "
                    "use CLEAR DEFAULT for this one, or a Dataset for all"
                )
            if name:
                graph = f" GRAPH {from_rdflib(name)} "
                edits += [(*token.span(), graph) for token in operation if _keyword(token) == "DEFAULT"]
        return self._edited(edits)

    def within_union(self, base: str | None) -> str:
        """The update of a union, where DELETE DATA and DELETE WHERE remove from every graph."""
        from atlas.languages import parse_update

        operations, edits = list(self._operations()), []
        parsed = None
        for number, operation in enumerate(operations):
            if [*map(_keyword, operation[:2])] in (["DELETE", "DATA"], ["DELETE", "WHERE"]):
                parsed = parsed or parse_update(str(self), "sparql", base=base or DEFAULT_BASE)
                removal = parsed.operations[number]
                assert isinstance(removal, Modify)
                edits.append((operation[0].start(), operation[-1].end(), self._removing_everywhere(removal)))
        return self._edited(edits)

    def _removing_everywhere(self, removal: Modify) -> str:
        # A triple term with a variable in it is a variable in the templates, which the pattern binds.
        bound = nodes(removal.where) if removal.where else ()
        computed = {each.variable: each.expression for each in bound if isinstance(each, Extend)}
        written = partial(_written, computed=computed)
        statements, variable = written(removal.remove), "?graph"
        while variable[1:] in self.free_variables():
            variable += "_"
        unplaced = [each for each in removal.remove if each.graph is None]
        if removal.where is None:
            copies = (f"; DELETE WHERE {{ GRAPH ?g {{ {written([each])} }} }}" for each in unplaced)
            return f"DELETE DATA {{ {statements} }}{''.join(copies)}"
        # Each solution is joined with each graph that holds one of its statements, and with none.
        holders = "".join(f" UNION {{ GRAPH {variable} {{ {written([each])} }} }}" for each in unplaced)
        return (
            f"DELETE {{ {statements} GRAPH {variable} {{ {written(unplaced)} }} }} "
            f"WHERE {{ {statements} {{}}{holders} }}"
        )

    def _operations(self) -> Iterator[list[re.Match[str]]]:
        """The tokens of each operation of an update, without declarations or what is in braces."""
        operation: list[re.Match[str]] = []
        depth = 0
        for token in self._tokens:
            word = _keyword(token)
            depth += (word == "{") - (word == "}")
            if depth or (not operation and word in ("PREFIX", "BASE", "VERSION", ";", "")):
                continue
            if word == ";":
                yield operation
                operation = []
            else:
                operation.append(token)
        if operation:
            yield operation

    def _edited(self, edits: list[tuple[int, int, str]]) -> str:
        parts, position = [self._prologue], 0
        for start, end, replacement in edits:
            parts += [self._text[position:start], replacement, "\n" * self._text.count("\n", start, end)]
            position = end
        return "".join(parts) + self._text[position:]


def _keyword(token: re.Match[str]) -> str:
    return (token["word"] or "").upper()


def _written(templates: Iterable[Template], computed: Mapping[str, Expression]) -> str:
    def slot(value: Expression) -> str:
        if isinstance(value, Var):
            return slot(computed[value.name]) if value.name in computed else f"?{value.name}"
        return f"<<( {' '.join(map(slot, value.arguments))} )>>" if isinstance(value, Call) else str(value)

    def statement(each: Template) -> str:
        triple = f"{slot(each.subject)} {slot(each.predicate)} {slot(each.object)} ."
        return triple if each.graph is None else f"GRAPH {slot(each.graph)} {{ {triple} }}"

    return " ".join(map(statement, templates))
