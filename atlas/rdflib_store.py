"""The store behind `rdflib.Graph(store="Atlas")` and `rdflib.Dataset(store="Atlas")`.

A graph that rdflib names with a blank node, as it does any Graph given no name, is the default graph.
Every term goes as a bound parameter, so blank nodes keep their identity from one call to the next.
"""

from __future__ import annotations

from collections.abc import Generator, Iterable, Iterator, Mapping
from itertools import islice
from typing import Any

import rdflib.query
import rdflib.store
from rdflib import BNode, Graph, URIRef, Variable
from rdflib.graph import DATASET_DEFAULT_GRAPH_ID
from rdflib.plugins.stores.memory import SimpleMemory

from atlas import sdk
from atlas.client.store import Store
from atlas.client.terms import from_rdflib
from atlas.errors import AtlasError

PUBLISH_BATCH = 100_000
BLANK_BATCH = 25  # statements in one update, each with up to four parameters


def _name(context: Any) -> URIRef | None:
    """None for the default graph."""
    identifier = getattr(context, "identifier", context)
    return identifier if isinstance(identifier, URIRef) and identifier != DATASET_DEFAULT_GRAPH_ID else None


def _pattern(triple: Any, context: Any, suffix: str = "") -> tuple[str, dict[str, Any]]:
    """The pattern in that graph, and the values of its variables."""
    terms = dict(zip("spog", (*triple, _name(context)), strict=True))
    text = f"?s{suffix} ?p{suffix} ?o{suffix} ."
    if terms["g"] is not None:
        text = f"GRAPH ?g{suffix} {{ {text} }}"
    return text, {place + suffix: term for place, term in terms.items() if term is not None}


class AtlasStore(rdflib.store.Store):
    context_aware = True
    graph_aware = True

    def __init__(
        self, configuration: Any = None, identifier: Any = None, *, secret: str | None = None
    ) -> None:
        self._opened: Store | None = None
        self._owned = False
        self._secret = secret
        self._prefixes = SimpleMemory()  # they stay with the client
        super().__init__(configuration, identifier)

    def open(self, configuration: Any, create: bool = False) -> int:
        """Takes a URL, a list of URLs, a folder, or a store from `atlas.connect` or `atlas.open`."""
        self.close()
        self._owned = not isinstance(configuration, Store)
        if isinstance(configuration, Store):
            self._opened = configuration
        elif isinstance(configuration, list | tuple) or "://" in str(configuration):
            self._opened = sdk.connect(configuration, secret=self._secret)
        else:
            self._opened = sdk.open(configuration, secret=self._secret)
        return rdflib.store.VALID_STORE

    def close(self, commit_pending_transaction: bool = False) -> None:
        if self._opened and self._owned:
            self._opened.close()
        self._opened = None

    @property
    def _store(self) -> Store:
        if self._opened is None:
            raise AtlasError("the graph is not open: call its open() with a URL or a folder")
        return self._opened

    def add(self, triple: Any, context: Any, quoted: bool = False) -> None:
        self.addN([(*triple, context)])

    def addN(self, quads: Iterable[Any]) -> None:
        quads = iter(quads)
        while batch := list(islice(quads, PUBLISH_BATCH)):
            lines, blanks = [], []
            for *triple, context in batch:
                if any(isinstance(term, BNode) for term in triple):
                    blanks.append((triple, context))  # publishing would give them new names
                else:
                    name = _name(context)
                    lines.append(" ".join(map(from_rdflib, [*triple, name] if name else triple)) + " .\n")
            if lines:
                self._store.publish("".join(lines), format="nquads")
            for start in range(0, len(blanks), BLANK_BATCH):
                self._insert(blanks[start : start + BLANK_BATCH])

    def _insert(self, statements: list[tuple[Any, Any]]) -> None:
        patterns = [_pattern(*statement, str(number)) for number, statement in enumerate(statements)]
        parameters = {name: term for _, terms in patterns for name, term in terms.items()}
        self._change(f"INSERT {{ {' '.join(text for text, _ in patterns)} }} WHERE {{}}", parameters)

    def _change(self, text: str, parameters: Mapping[str, Any] | None = None) -> None:
        self._store.update(text, parameters=parameters, lang="sparql", idempotent=True)

    def remove(self, triple: Any, context: Any = None) -> None:
        text, parameters = _pattern(triple, context)
        everywhere = f"; DELETE WHERE {{ GRAPH ?g {{ {text} }} }}" if context is None else ""
        self._change(f"DELETE WHERE {{ {text} }}{everywhere}", parameters)

    def triples(self, triple_pattern: Any, context: Any = None) -> Iterator[Any]:
        text, parameters = _pattern(triple_pattern, context)
        if context is None:
            text = f"{{ {text} }} UNION {{ GRAPH ?g {{ {text} }} }}"
        graphs: dict[Any, list[Any]] = {}
        for *triple, name in self._select(f"SELECT ?s ?p ?o ?g {{ {text} }}", parameters):
            graphs.setdefault(tuple(triple), []).append(name)
        for found, names in graphs.items():
            yield found, map(self._graph, names)

    def __len__(self, context: Any = None) -> int:
        text, parameters = _pattern((None, None, None), context)
        counted = self._select(f"SELECT (COUNT(*) AS ?n) {{ {text} }}", parameters, union=context is None)
        return int(counted[0].n)

    def contexts(self, triple: Any = None) -> Generator[Graph, None, None]:
        text, parameters = _pattern(triple or (None, None, None), None)
        stated = f"{{ SELECT * {{ {text} }} LIMIT 1 }} UNION {{ GRAPH ?g {{ {text if triple else ''} }} }}"
        for (name,) in self._select(f"SELECT DISTINCT ?g {{ {stated} }}", parameters):
            yield self._graph(name)

    def add_graph(self, graph: Graph) -> None:
        """A graph exists while it has statements."""

    def remove_graph(self, graph: Graph) -> None:
        self.remove((None, None, None), graph)

    def _graph(self, name: Any) -> Graph:
        return Graph(self, DATASET_DEFAULT_GRAPH_ID if name is None else name, bind_namespaces="none")

    def _select(self, text: str, parameters: Mapping[str, Any], union: bool = False) -> Any:
        return self._store.query(text, parameters=parameters, lang="sparql", union_default_graph=union)

    def query(self, query: Any, initNs: Any, initBindings: Any, queryGraph: Any, **kwargs: Any) -> Any:
        """The network answers a query given as text. rdflib runs a prepared one itself, on `triples`."""
        text, parameters = _request(query, initNs, initBindings)
        found = self._store.query(
            text,
            parameters=parameters,
            lang="sparql",
            graph=_name(queryGraph),
            union_default_graph=queryGraph == "__UNION__",
        )
        result = rdflib.query.Result({"table": "SELECT", "graph": "CONSTRUCT", "boolean": "ASK"}[found.kind])
        if found.kind == "graph":
            result.graph = found.to_graph()
        elif found.kind == "boolean":
            result.askAnswer = bool(found)
        else:
            result.vars = names = [Variable(name) for name in found.variables]
            result.bindings = [
                {name: term for name, term in zip(names, row, strict=True) if term is not None}
                for row in found
            ]
        return result

    def update(self, update: Any, initNs: Any, initBindings: Any, queryGraph: Any, **kwargs: Any) -> None:
        text, parameters = _request(update, initNs, initBindings)
        self._store.update(text, parameters=parameters, lang="sparql", graph=_name(queryGraph))

    def bind(self, prefix: str, namespace: URIRef, override: bool = True) -> None:
        self._prefixes.bind(prefix, namespace, override)

    def prefix(self, namespace: URIRef) -> str | None:
        return self._prefixes.prefix(namespace)

    def namespace(self, prefix: str) -> URIRef | None:
        return self._prefixes.namespace(prefix)

    def namespaces(self) -> Iterator[tuple[str, URIRef]]:
        return self._prefixes.namespaces()


def _request(text: Any, prefixes: Mapping[str, Any], values: Mapping[str, Any]) -> tuple[str, dict[str, Any]]:
    if not isinstance(text, str):
        raise NotImplementedError  # how a store tells rdflib to do the work itself
    # All on the first line, so that errors keep their line numbers.
    used = [
        f"PREFIX {name}: {from_rdflib(URIRef(iri))} " for name, iri in prefixes.items() if f"{name}:" in text
    ]
    return "".join(used) + text, {str(name): value for name, value in values.items()}
