"""rdflib's Store interface on an Atlas store.

A graph that rdflib names with a blank node, as it does any Graph given no name, is the default graph,
unless that name came from a document or from the network. Blank nodes keep their labels, and so their
identity from one call to the next.
"""

from __future__ import annotations

import os
import threading
import traceback
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import wraps
from tempfile import SpooledTemporaryFile
from typing import IO, Any

import rdflib.query
import rdflib.store
from rdflib import BNode, Graph, URIRef, Variable
from rdflib.graph import DATASET_DEFAULT_GRAPH_ID
from rdflib.plugins.stores.memory import SimpleMemory

from atlas import sdk
from atlas.client.store import Store
from atlas.client.terms import from_rdflib
from atlas.errors import AtlasError
from atlas.limits import MB
from atlas.rdflib_store.texts import SparqlText

_UNION = "__UNION__"  # what rdflib gives as the graph of a query when `default_union` is set
_NOT_OPEN = "the graph is not open: call its open() with a URL or a folder"
_NO_FOLDER = "there is no folder {}: open it with create=True to make one"


class _Parsing(threading.local):
    """The `Graph.parse` that this thread is in, if any."""

    target: Graph | None = None
    lines: IO[bytes] | None = None  # its statements so far, in N-Quads


class AtlasStore(rdflib.store.Store):
    """An rdflib store whose statements are in an Atlas network or folder.

    Example:
        graph = rdflib.Graph(store="Atlas")
        graph.open("http://127.0.0.1:7400")
        graph.parse("books.ttl")
    """

    context_aware = True
    graph_aware = True

    def __init__(
        self, configuration: Any = None, identifier: Any = None, *, secret: str | None = None
    ) -> None:
        self._opened: Store | None = None
        self._missing: Any = None  # the folder that `open` did not find
        self._owned = False
        self._secret = secret
        self._prefixes = SimpleMemory()  # they stay with the client
        self._blank_graphs: set[BNode] = set()  # the blank nodes that really name graphs
        self._parsing = _Parsing()
        super().__init__(None, identifier)
        if configuration:
            self.open(configuration, create=True)

    def open(self, configuration: Any, create: bool = False) -> int:
        """Takes a URL, a list of URLs, a folder, or a store from `atlas.connect` or `atlas.open`.

        Without `create`, a folder that does not exist is not made, and reading it is an error. A write
        still makes it, with a warning, for programs that never look at the result of `open`.
        """
        self.close()
        self._owned = not isinstance(configuration, Store)
        if isinstance(configuration, Store):
            self._opened = configuration
        elif isinstance(configuration, list | tuple) or "://" in str(configuration):
            self._opened = sdk.connect(configuration, secret=self._secret)
        elif create or os.path.exists(configuration):
            self._opened = sdk.open(configuration, secret=self._secret)
        else:
            self._missing = configuration
            return rdflib.store.NO_STORE
        return rdflib.store.VALID_STORE

    def close(self, commit_pending_transaction: bool = False) -> None:
        if self._opened and self._owned:
            self._opened.close()
        self._opened = self._missing = None

    @property
    def _store(self) -> Store:
        """The open store, which by now has all that a parser in this thread has added."""
        if self._opened is None:
            raise AtlasError(_NOT_OPEN if self._missing is None else _NO_FOLDER.format(self._missing))
        if self._parsing.lines:
            _publish(self._opened, self._parsing.lines)
        return self._opened

    @property
    def _writable(self) -> Store:
        if self._missing is not None:
            warnings.warn(_NO_FOLDER.format(self._missing) + ". This write makes it", stacklevel=1)
            self.open(self._missing, create=True)
        return self._store

    def add(self, triple: Any, context: Any, quoted: bool = False) -> None:
        if quoted:
            raise TypeError("Atlas holds RDF statements, and cannot hold those of an N3 formula")
        self.addN([(*triple, context)])

    def addN(self, quads: Iterable[Any]) -> None:
        if self._parsing.lines:
            self._parsing.lines.writelines(map(self._line, quads))
            return
        with SpooledTemporaryFile(8 * MB) as lines:
            for quad in quads:
                lines.write(self._line(quad))
            _publish(self._writable, lines)

    def _line(self, quad: Any) -> bytes:
        *triple, context = quad
        target, identifier = self._parsing.target, getattr(context, "identifier", context)
        if target is not None and isinstance(identifier, BNode) and identifier != target.identifier:
            self._blank_graphs.add(identifier)
        super().add(quad[:3], context)  # tells the dispatcher's subscribers
        name = self._name(context)
        return (" ".join(map(from_rdflib, [*triple, name] if name else triple)) + " .\n").encode()

    @contextmanager
    def _collecting(self, target: Graph) -> Iterator[None]:
        """Holds back what this thread adds, and stores it in one write unless the block raises."""
        if self._parsing.lines:
            yield
            return
        store = self._writable
        with SpooledTemporaryFile(8 * MB) as lines:
            self._parsing.target, self._parsing.lines = target, lines
            try:
                yield
            finally:
                self._parsing.target = self._parsing.lines = None
            _publish(store, lines)

    def remove(self, triple: Any, context: Any = None) -> None:
        text, parameters = self._pattern(triple, context)
        everywhere = f"; DELETE WHERE {{ GRAPH ?g {{ {text} }} }}" if context is None else ""
        self._writable.update(
            f"DELETE WHERE {{ {text} }}{everywhere}", parameters=parameters, lang="sparql", idempotent=True
        )

    def triples(self, triple_pattern: Any, context: Any = None) -> Iterator[Any]:
        text, parameters = self._pattern(triple_pattern, context)
        if context is None:
            text = f"{{ {text} }} UNION {{ GRAPH ?g {{ {text} }} }}"
        graphs: dict[Any, list[Any]] = {}
        for *triple, name in self._select(f"SELECT ?s ?p ?o ?g {{ {text} }}", parameters):
            graphs.setdefault(tuple(triple), []).append(name)
        for found, names in graphs.items():
            yield found, map(self._graph, names)

    def __len__(self, context: Any = None) -> int:
        text, parameters = self._pattern((None, None, None), context)
        counted = self._select(f"SELECT (COUNT(*) AS ?n) {{ {text} }}", parameters, union=context is None)
        return int(counted[0].n)

    def contexts(self, triple: Any = None) -> Generator[Graph, None, None]:
        text, parameters = self._pattern(triple or (None, None, None), None)
        stated = f"{{ SELECT * {{ {text} }} LIMIT 1 }} UNION {{ GRAPH ?g {{ {text if triple else ''} }} }}"
        for (name,) in self._select(f"SELECT DISTINCT ?g {{ {stated} }}", parameters):
            yield self._graph(name)

    def add_graph(self, graph: Graph) -> None:
        """Do nothing, because a graph exists while it has statements."""

    def remove_graph(self, graph: Graph) -> None:
        # The parsers of N-Quads and HexTuples remove the default graph, which they take to be unused.
        callers = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(None))
        if not any(module.startswith("rdflib.plugins.parsers.") for module in callers):
            self.remove((None, None, None), graph)

    def _name(self, context: Any) -> URIRef | BNode | None:
        """The graph's name, or None for the default graph."""
        name = getattr(context, "identifier", context)
        if isinstance(name, BNode):
            return name if name in self._blank_graphs else None
        return None if name is None or URIRef(name) == DATASET_DEFAULT_GRAPH_ID else URIRef(name)

    def _pattern(self, triple: Any, context: Any) -> tuple[str, dict[str, Any]]:
        """The pattern in that graph, and the values of its variables."""
        terms = dict(zip("spog", (*triple, self._name(context)), strict=True))
        text = "?s ?p ?o ." if terms["g"] is None else "GRAPH ?g { ?s ?p ?o }"
        return text, {place: term for place, term in terms.items() if term is not None}

    def _graph(self, name: Any) -> Graph:
        if isinstance(name, BNode):
            self._blank_graphs.add(name)
        return Graph(self, DATASET_DEFAULT_GRAPH_ID if name is None else name, bind_namespaces="none")

    def _select(self, text: str, parameters: Mapping[str, Any], union: bool = False) -> Any:
        return self._store.query(text, parameters=parameters, lang="sparql", union_default_graph=union)

    def _scope(self, request: Any, graph: Any) -> URIRef | None:
        """The named graph that a query or update is about."""
        name = None if graph == _UNION else self._name(graph)
        # SPARQL has no way to name a graph by a blank node.
        if not isinstance(request, str) or isinstance(name, BNode):
            raise NotImplementedError  # how a store tells rdflib to do the work itself, on `triples`
        return name

    def query(self, query: Any, initNs: Any, initBindings: Any, queryGraph: Any, **kwargs: Any) -> Any:
        """Have the network answer a query that is given as text.

        `kwargs` are options of the SDK, such as `base`.
        """
        graph, text = self._scope(query, queryGraph), SparqlText(query, initNs)
        free = text.free_variables()
        kwargs.pop("DEBUG", None)
        found = self._store.query(
            str(text),
            parameters={
                n: term for n, term in _named(initBindings).items() if n in free and term is not None
            },
            lang="sparql",
            graph=graph,
            union_default_graph=queryGraph == _UNION,
            **kwargs,
        )
        if found.kind == "graph":
            result = rdflib.query.Result("DESCRIBE" if text.has_keyword("DESCRIBE") else "CONSTRUCT")
            result.graph = found.to_graph()
        elif found.kind == "boolean":
            result = rdflib.query.Result("ASK")
            result.askAnswer = bool(found)
        else:
            result = rdflib.query.Result("SELECT")
            result.vars = names = [Variable(name) for name in found.variables]
            result.bindings = [
                {name: term for name, term in zip(names, row, strict=True) if term is not None}
                for row in found
            ]
        return result

    def update(self, update: Any, initNs: Any, initBindings: Any, queryGraph: Any, **kwargs: Any) -> None:
        graph, text = self._scope(update, queryGraph), SparqlText(update, initNs)
        if queryGraph == _UNION:
            adapted = text.within_union(kwargs.get("base"))
        else:
            adapted = str(text) if queryGraph == DATASET_DEFAULT_GRAPH_ID else text.within_graph(graph)
        self._writable.update(
            adapted,
            parameters=_named(initBindings),
            lang="sparql",
            graph=graph,
            union_default_graph=queryGraph == _UNION,
            **kwargs,
        )

    def bind(self, prefix: str, namespace: URIRef, override: bool = True) -> None:
        self._prefixes.bind(prefix, namespace, override)

    def prefix(self, namespace: URIRef) -> str | None:
        return self._prefixes.prefix(namespace)

    def namespace(self, prefix: str) -> URIRef | None:
        return self._prefixes.namespace(prefix)

    def namespaces(self) -> Iterator[tuple[str, URIRef]]:
        return self._prefixes.namespaces()


def _named(bindings: Mapping[str, Any]) -> dict[str, Any]:
    return {str(Variable(name)): term for name, term in bindings.items()}


def _publish(store: Store, lines: IO[bytes]) -> None:
    """Store the N-Quads that were written to `lines`, and empty it."""
    if lines.tell():
        lines.seek(0)
        store.publish(lines, format="nquads", keep_labels=True)
        lines.seek(0)
        lines.truncate()


def _in_one_write(parse: Callable[..., Graph]) -> Callable[..., Graph]:
    @wraps(parse)
    def collecting_parse(graph: Graph, /, *arguments: Any, **options: Any) -> Graph:
        if not isinstance(graph.store, AtlasStore):
            return parse(graph, *arguments, **options)
        with graph.store._collecting(graph):
            return parse(graph, *arguments, **options)

    return collecting_parse


# rdflib's parsers add statements one by one, and nothing tells a store where a document begins and ends.
Graph.parse = _in_one_write(Graph.parse)  # type: ignore[method-assign]
