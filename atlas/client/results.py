"""A query's answer. It is kept as canonical text; rdflib and Polars are imported when asked for."""

from __future__ import annotations

import html
import json
import shutil
from collections.abc import Iterator, Mapping, Sequence
from functools import cache, cached_property, lru_cache
from operator import itemgetter
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias

from atlas.client.display import counted, table
from atlas.client.request import Versioned
from atlas.errors import AtlasError
from atlas.host import load_polars
from atlas.rdf import formats
from atlas.rdf.prefixes import PREDECLARED, Prefixes, abbreviated, declared_in
from atlas.rdf.terms import Term, blank, iri, literal, triple

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl
    import rdflib

TextRow: TypeAlias = tuple[Term | None, ...]

# TSV is canonical text already, so it is the cheapest to write and to read.
ACCEPT = f"{formats.TSV.media_type}, {formats.JSON.media_type};q=0.9, {formats.N_TRIPLES.media_type};q=0.8"
SHOWN_ROWS = 50


class Row(tuple[Any, ...]):
    """One solution of a query. Its values are rdflib terms, or None where a variable is unbound.

    Example:
        for row in store.query("SELECT ?book ?title { ?book <urn:title> ?title }"):
            print(row.title, row["title"], row[1])
    """

    __slots__ = ()
    _places: ClassVar[dict[str, int]] = {}

    def __getitem__(self, key: Any) -> Any:
        return super().__getitem__(self._places[str(key)] if isinstance(key, str) else key)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"the answer has no variable {name!r}; it has {', '.join(self._places)}")

    def __repr__(self) -> str:
        return f"Row({', '.join(f'{name}={self[name]!r}' for name in self._places)})"

    def __reduce__(self) -> tuple[Any, ...]:
        return _row, (tuple(self._places), tuple(self))

    def asdict(self) -> dict[str, Any]:
        return {name: self[name] for name in self._places}


@lru_cache(256)
def _row_type(variables: tuple[str, ...]) -> type[Row]:
    # Properties, so that a variable named `count` or `index` outranks the tuple's method.
    places = {name: place for place, name in enumerate(variables)}
    getters = {name: property(itemgetter(place)) for name, place in places.items() if name[:1] != "_"}
    # With `_fields` it passes for a named tuple, which is where pandas looks for the names of columns.
    return type("Row", (Row,), {**getters, "_places": places, "_fields": variables, "__slots__": ()})


def _row(variables: tuple[str, ...], terms: tuple[Any, ...]) -> Row:
    return _row_type(variables)(terms)


class Result(Versioned):
    """The answer to a query, as rows. A graph has the variables s, p and o, and an ASK is true or false.

    Example:
        result = store.query("SELECT ?book ?title { ?book <urn:title> ?title }")
        print(len(result), result.version)
        frame = result.to_polars()
    """

    def __init__(self, variables: Sequence[str], texts: list[TextRow], kind: str = "table") -> None:
        self.variables = tuple(variables)
        self.kind = kind  # table, graph or boolean
        self._texts = texts
        self._query = ""  # its prefixes shorten the terms that are shown

    @cached_property
    def _rows(self) -> list[Row]:
        from atlas.client.terms import to_rdflib

        convert, row_type = cache(to_rdflib), _row_type(self.variables)
        return [row_type([term and convert(term) for term in row]) for row in self._texts]

    def __iter__(self) -> Iterator[Row]:
        return iter(self._rows)

    def __getitem__(self, index: int) -> Row:
        return self._rows[index]

    def __len__(self) -> int:
        return len(self._texts)

    def to_graph(self) -> rdflib.Graph:
        """The statements of a CONSTRUCT or DESCRIBE."""
        import rdflib

        if self.kind != "graph":
            raise TypeError(f"the answer is a {self.kind}, not a graph")
        graph = rdflib.Graph()
        graph.addN((s, p, o, graph) for s, p, o in self)
        return graph

    def to_polars(self, *, typed: bool = True) -> pl.DataFrame:
        """A Polars frame, in which numbers, booleans and dates have their types.

        Without `typed`, all is N-Triples.
        """
        load_polars(AtlasError)
        import polars as pl

        from atlas.rdf.writing.frames import typed_frame

        columns = {
            name: pl.Series([row[at] for row in self._texts], dtype=pl.String)
            for at, name in enumerate(self.variables)
        }
        return typed_frame(columns) if typed else pl.DataFrame(columns)

    def to_pandas(self, *, typed: bool = True) -> pd.DataFrame:
        """A pandas frame, with the columns of `to_polars`. Unbound values are missing ones."""
        try:
            import pandas as pd
        except ImportError:
            raise ImportError("to_pandas needs pandas: pip install pandas") from None
        columns = {}
        for column in self.to_polars(typed=typed):
            nullable = (
                {"Int64": "Int64", "Boolean": "boolean"}.get(str(column.dtype))
                if column.has_nulls()
                else None
            )
            is_plain = not nullable and (column.dtype.is_numeric() or str(column.dtype) == "Date")
            columns[column.name] = pd.Series(
                column.to_numpy() if is_plain else column.to_list(), dtype=nullable
            )
        return pd.DataFrame(columns)

    def __str__(self) -> str:
        return "\n".join(result_lines(self, shutil.get_terminal_size().columns, at_most=SHOWN_ROWS))

    def __repr__(self) -> str:
        if self.kind == "boolean":
            return f"<Result: {bool(self)}>"
        return f"<Result: {len(self):,} rows of {', '.join(self.variables)}>"

    def _repr_html_(self) -> str:
        if self.kind == "boolean":
            return f"<p>{bool(self)}</p>"
        rows = [
            _html_row("th", self.variables),
            *(_html_row("td", row) for row in _shown(self, SHOWN_ROWS)),
        ]
        shown = f", the first {SHOWN_ROWS} shown" if len(self) > SHOWN_ROWS else ""
        # The classes keep MathJax from reading dollar signs in the data.
        return (
            f'<table class="tex2jax_ignore mathjax_ignore">{"".join(rows)}</table>'
            f"<p>{len(self):,} rows{shown}</p>"
        )


def _html_row(tag: str, cells: Sequence[str]) -> str:
    texts = map(html.escape, cells)
    return "<tr>" + "".join(f'<{tag} style="text-align:left">{text}</{tag}>' for text in texts) + "</tr>"


def _shown(result: Result, at_most: int | None, prefixes: Prefixes | None = None) -> list[list[str]]:
    if prefixes is None:
        own = declared_in(result._query)
        prefixes = own | {name: each for name, each in PREDECLARED.items() if name not in own}
    return [[abbreviated(term, prefixes) if term else "" for term in row] for row in result._texts[:at_most]]


def result_lines(
    result: Result, fit: int | None, prefixes: Prefixes | None = None, at_most: int | None = None
) -> Iterator[str]:
    """The answer as a table that is at most `fit` wide. With no `prefixes`, it has those of its query."""
    if result.kind == "boolean":
        yield "true" if result else "false"
        return
    rows = _shown(result, at_most, prefixes)
    if result.variables:
        yield from table(result.variables, rows, fit)
    shown = f", the first {len(rows)} shown" if len(rows) < len(result) else ""
    yield f"({counted(len(result), 'statement' if result.kind == 'graph' else 'row')}{shown})"


def answering(query: str, content_type: str, body: bytes) -> Result:
    """`read_result`, for the answer to this text."""
    result = read_result(content_type, body)
    result._query = query
    return result


def text_rows(result: Result) -> list[TextRow]:
    return result._texts


def read_result(content_type: str, body: bytes) -> Result:
    format = formats.by_media_type(content_type, (formats.TSV, formats.JSON, formats.N_TRIPLES))
    if format is formats.JSON:
        return from_json(json.loads(body))
    lines = body.decode().split("\n")[:-1]
    if format is formats.N_TRIPLES:
        return Result("spo", [tuple(line[:-2].split(" ", 2)) for line in lines], "graph")
    if format is None:
        raise ValueError(f"its type is {content_type!r}")
    heading, *rows = lines
    if heading in ("true", "false"):
        return _boolean(heading == "true")
    if not heading:
        return Result((), [()] * len(rows))
    names = [name[1:] for name in heading.split("\t")]
    return Result(names, [tuple([cell or None for cell in row.split("\t")]) for row in rows])


def from_json(result: Mapping[str, Any]) -> Result:
    if "boolean" in result:
        return _boolean(result["boolean"])
    names = result["head"]["vars"]
    rows = [
        tuple(_term(row[name]) if name in row else None for name in names)
        for row in result["results"]["bindings"]
    ]
    return Result(names, rows)


def _boolean(truth: bool) -> Result:
    return Result((), [()] * truth, "boolean")


def _term(term: Mapping[str, Any]) -> Term:
    if term["type"] == "triple":
        return triple(*[_term(term["value"][part]) for part in ("subject", "predicate", "object")])
    if term["type"] == "literal":
        language = "--".join(filter(None, (term.get("xml:lang"), term.get("its:dir"))))
        return literal(term["value"], term.get("datatype"), language)
    return (iri if term["type"] == "uri" else blank)(term["value"])
