"""RDFa in HTML, through pyRdfa. It comes with the extra `html`, and is set to fetch nothing."""

from __future__ import annotations

import logging
import re
import secrets
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import html5lib
import pyoxigraph as ox
import pyRdfa.property
import rdflib

from atlas.errors import LimitExceeded
from atlas.rdf.reading.document import OpenDocument
from atlas.rdf.reading.report import fault

_ORIGIN = re.compile(r"(?!https?:)[\w+.-]+://[^/?#]*")
_LOCK = threading.Lock()  # the library keeps a page's blank nodes in a global

# rdflib would respell `01.50` as `1.50`, and the library has no option against that.
pyRdfa.property.Literal = partial(rdflib.Literal, normalize=False)


def rdfa_statements(document: OpenDocument, text: str, base: str) -> Iterator[ox.Quad]:
    # The library resolves relative IRIs only against the schemes that `urljoin` knows.
    stand_in = f"http://{secrets.token_hex(16)}.invalid"
    origin = found[0] if (found := _ORIGIN.match(base)) else stand_in
    blanks: dict[object, ox.BlankNode] = {}

    def converted(term: Any) -> Any:
        if isinstance(term, rdflib.BNode):
            return blanks.setdefault(term, ox.BlankNode())
        if isinstance(term, rdflib.URIRef):
            return ox.NamedNode(str(term).replace(stand_in, origin))
        return ox.Literal(
            str(term), language=term.language, datatype=term.datatype and converted(term.datatype)
        )

    for triple in _graph(text, base.replace(origin, stand_in, 1)):
        try:
            yield ox.Quad(*map(converted, triple))
        except (ValueError, TypeError) as error:
            statement = " ".join(map(str, triple)).replace(stand_in, origin)
            document.skip(fault(f"the RDFa statement {statement!r} is faulty: {error}", None))


@contextmanager
def _unlogged() -> Iterator[None]:
    """Silence rdflib, which would write each odd IRI and ill-typed literal of a page into the node's log."""
    logger, reader = logging.getLogger("rdflib.term"), threading.get_ident()

    def from_elsewhere(record: logging.LogRecord) -> bool:
        return record.thread != reader

    logger.addFilter(from_elsewhere)
    try:
        yield
    finally:
        logger.removeFilter(from_elsewhere)


def _graph(text: str, base: str) -> rdflib.Graph:
    """The steps of `pyRdfa.graph_from_DOM`, into a store that keeps its order, so that a retry agrees."""
    options = pyRdfa.Options(embedded_rdf=False, vocab_expansion=False, vocab_cache=False)
    options.set_host_language("text/html")
    graph = rdflib.Graph(store="SimpleMemory")
    try:
        with _LOCK, _unlogged():
            root = html5lib.parse(text, treebuilder="dom").documentElement
            for element in root.getElementsByTagName("base"):  # `base` has taken it into account
                element.parentNode.removeChild(element)
            state = pyRdfa.ExecutionContext(root, graph, base=base, options=options, rdfa_version="1.1")
            for transform in pyRdfa.builtInTransformers:
                transform(root, options, state)
            pyRdfa.parse_one_node(root, graph, None, state, [])
            pyRdfa.handle_prototypes(graph)
    except RecursionError:
        raise LimitExceeded("the HTML is nested too deeply for its RDFa to be read") from None
    except (ValueError, TypeError) as error:
        raise fault(f"the RDFa cannot be read: {error}", None) from None
    return graph
