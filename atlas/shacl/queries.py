"""The queries of SHACL-SPARQL: `sh:sparql`, `sh:target`, and the components that a shapes graph declares."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import product

from atlas.algebra import query as q
from atlas.algebra.rewrites import rewrite
from atlas.algebra.walk import nodes, transform
from atlas.errors import BadQuery
from atlas.languages.sparql import parse_query
from atlas.rdf.prefixes import WELL_KNOWN
from atlas.rdf.terms import Term, iri
from atlas.shacl.graph import ShapesGraph, is_of_shacl, path_text, sh, shown
from atlas.shacl.shapes import THIS, VALUE, QueryConstraint, Shape

# Strings, IRIs and comments are matched too, so that they are passed over.
_PATH = re.compile(r"""([$?]PATH\b)|("{3}|'{3}|["'])(?:\\.|[^\\])*?\2|<[^<>\s]*>|#[^\n]*""", re.DOTALL)
_LOCAL_NAME = re.compile(r"[^\W\d][\w.-]*(?=>$)")
_RESERVED = ("this", "shapesGraph", "currentShape", "path", "PATH", "value")
_FORBIDDEN = {q.Minus: "MINUS", q.Values: "VALUES"}


class QueryReader:
    """Parses the queries of one shapes graph, and refuses those that SHACL does not allow."""

    def __init__(self, graph: ShapesGraph, max_nesting: int) -> None:
        self._graph = graph
        self._max_nesting = max_nesting
        # SHACL's own vocabulary declares the core components, which need no queries here.
        declared = graph.instances(sh("ConstraintComponent"))
        self._components = sorted(each for each in declared if not is_of_shacl(each))

    def of(self, shape: Shape) -> Iterator[QueryConstraint]:
        graph = self._graph
        for node in graph.values(shape.node, "sparql"):
            if not graph.flag(node, "deactivated"):
                yield self._constraint(shape, sh("SPARQLConstraintComponent"), node, {}, is_component=False)
        for component in self._components:
            kinds = "nodeValidator" if shape.path is None else "propertyValidator", "validator"
            for validator in [each for kind in kinds for each in graph.values(component, kind)][:1]:
                for given in self._arguments(shape, component):
                    yield self._constraint(shape, component, validator, given, is_component=True)

    def targets(self, shape: Shape) -> Iterator[q.Operator]:
        graph = self._graph
        for node in graph.values(shape.node, "target"):
            written = graph.value(node, "select")
            query = self._parsed(shape, node, graph.text(node, "select", written)) if written else None
            if not query or not isinstance(query.form, q.Select) or THIS.name not in query.form.variables:
                raise graph.fault(shape.node, "has an sh:target that is not an sh:select of ?this")
            yield rewrite(query.body)

    def _arguments(self, shape: Shape, component: Term) -> Iterator[dict[str, Term]]:
        graph, choices = self._graph, {}
        for parameter in graph.values(component, "parameter"):
            predicate = graph.value(parameter, "path") or ""
            if not (name := _LOCAL_NAME.search(predicate)):
                raise graph.fault(component, "has a parameter whose sh:path does not end in a name")
            if values := graph.objects(shape.node, predicate):
                if name[0] in _RESERVED or not re.fullmatch(r"\w+", name[0]):
                    raise graph.fault(component, f"has a parameter that cannot be the variable ${name[0]}")
                choices[name[0]] = values
            elif not graph.flag(parameter, "optional"):
                return
        yield from (
            dict(zip(choices, values, strict=True)) for values in product(*choices.values()) if choices
        )

    def _constraint(
        self, shape: Shape, component: Term, node: Term, given: Mapping[str, Term], *, is_component: bool
    ) -> QueryConstraint:
        graph = self._graph
        written = graph.value(node, "select") or (graph.value(node, "ask") if is_component else None)
        if written is None:
            raise graph.fault(shape.node, "has a SPARQL constraint with no sh:select")
        text = graph.text(node, "select", written)
        if (path := shape.path) is not None:
            text = _PATH.sub(lambda found: path_text(path) if found[1] else found[0], text)
        query = self._parsed(shape, node, text)
        selected = query.form.variables if isinstance(query.form, q.Select) else None
        if (selected is None) != (graph.value(node, "select") is None) or not isinstance(
            query.form, q.Select | q.Ask
        ):
            raise graph.fault(shape.node, "has an sh:select that is no SELECT, or an sh:ask that is no ASK")
        given = {**given, "currentShape": shape.node}
        bound = (THIS.name, *given, *([VALUE.name] if selected is None else []))
        if reason := _forbidden(query, bound):
            raise graph.fault(shape.node, f"has a query with {reason}")

        def passing(node: object) -> object:
            """A pre-bound variable has its value inside a subquery too."""
            return (
                replace(node, variables=tuple({*node.variables, *bound}))
                if isinstance(node, q.Project)
                else node
            )

        messages = graph.values(node, "message") or (
            graph.values(component, "message") if is_component else ()
        )
        complaint = f"must satisfy {shown(component) if is_component else 'a SPARQL constraint'}"
        body = rewrite(transform(query.body, passing))
        return QueryConstraint(
            component, complaint, body, selected, given, messages, None if is_component else node
        )

    def _parsed(self, shape: Shape, node: Term, text: str) -> q.Query:
        try:
            query = parse_query(self._prologue(node) + text, max_nesting=self._max_nesting)
        except BadQuery as error:
            raise self._graph.fault(shape.node, f"has a query that cannot be read: {error.detail}") from None
        if any(isinstance(each, q.Service) for each in nodes(query.body)):
            raise self._graph.fault(shape.node, "has a query with SERVICE, which SHACL forbids")
        if query.dataset != q.STORED_DATASET:
            raise self._graph.fault(
                shape.node, "has a query with FROM, but it reads the data that is validated"
            )
        return query

    def _prologue(self, node: Term) -> str:
        """All on one line, so that an error's line is that of the query."""
        graph, prefixes = self._graph, dict[str, str]()
        for holder in (holders := list(graph.values(node, "prefixes"))):
            holders += [
                each
                for each in graph.objects(holder, iri(WELL_KNOWN["owl"] + "imports"))
                if each not in holders
            ]
            for declaration in graph.values(holder, "declare"):
                name, namespace = (
                    graph.text(declaration, each, graph.value(declaration, each) or declaration)
                    for each in ("prefix", "namespace")
                )
                if not re.fullmatch(r"[\w.-]*", name) or re.search(r"[<>\s]", namespace):
                    raise graph.fault(
                        holder, f"declares the prefix {name[:40]!r} in a way that SPARQL cannot"
                    )
                if prefixes.setdefault(name, namespace) != namespace:
                    raise graph.fault(holder, f"declares the prefix {name} for two namespaces")
        return "".join(f"PREFIX {name}: <{namespace}> " for name, namespace in prefixes.items())


def _forbidden(query: q.Query, bound: tuple[str, ...]) -> str | None:
    outermost = next((node for node in nodes(query.body) if isinstance(node, q.Project)), None)
    for node in nodes(query.body):
        if type(node) in _FORBIDDEN:
            return f"{_FORBIDDEN[type(node)]}, which SHACL forbids"
        if isinstance(node, q.Extend) and node.variable in bound:
            return f"AS ?{node.variable}, but that is pre-bound"
        if (
            isinstance(node, q.Project)
            and THIS.name not in node.variables
            and not (node is outermost and isinstance(query.form, q.Select))
        ):
            return "a subquery that does not select $this"
        if q.Var("shapesGraph") in (node, getattr(node, "name", None)):
            return "$shapesGraph, which Atlas does not support"
    return None
