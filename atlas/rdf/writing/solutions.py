"""The SPARQL result formats: by column for large answers, in plain Python for small ones."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import lru_cache
from json.encoder import encode_basestring_ascii
from typing import TypeAlias, cast
from xml.sax.saxutils import quoteattr

import polars as pl

from atlas.rdf.answers import Solutions
from atlas.rdf.formats import CSV, JSON, SPREADSHEET, TSV, XML, Format
from atlas.rdf.terms import Term, literal
from atlas.rdf.writing.cells import Column, csv_term, json_term, xml_term
from atlas.rdf.writing.text import CHUNK_BYTES, CHUNK_ROWS, check_xml_column, check_xml_terms, chunks, lines

MIN_COLUMNAR_CELLS = 3_000

Row: TypeAlias = Sequence[Term | None]

_XML_OPENING = (
    '<?xml version="1.0" encoding="UTF-8"?>\n<sparql xmlns="http://www.w3.org/2005/sparql-results#">\n'
)


class _TableFormat(ABC):
    head: str
    foot = ""
    between = ""  # goes between two rows, and so between two chunks

    @abstractmethod
    def row(self, row: Row) -> str: ...

    @abstractmethod
    def columns(self, frame: pl.DataFrame) -> bytes: ...

    def rows(self, rows: Sequence[Row]) -> str:
        return self.between.join(map(self.row, rows))

    def lists(self, columns: Sequence[list[Term | None]]) -> str:
        return self.rows(list(zip(*columns, strict=True)))


class _Json(_TableFormat):
    """SPARQL's JSON result format."""

    foot = "]}}\n"
    between = ",\n"

    def __init__(self, names: Sequence[str]) -> None:
        quoted = [encode_basestring_ascii(name) for name in names]
        self.head = f'{{"head":{{"vars":[{",".join(quoted)}]}},"results":{{"bindings":['
        self._keys = [name + ":" for name in quoted]
        self._full_row = "{" + ",".join([key.replace("%", "%%") + "%s" for key in self._keys]) + "}"

    def row(self, row: Row) -> str:
        members = [key + json_term(term) for key, term in zip(self._keys, row, strict=True) if term]
        return "{" + ",".join(members) + "}"

    def lists(self, columns: Sequence[list[Term | None]]) -> str:
        if not columns[0] or not all(map(all, columns)):
            return super().lists(columns)
        cells = [map(json_term, cast("list[Term]", terms)) for terms in columns]
        return self.between.join(map(self._full_row.__mod__, zip(*cells, strict=True)))

    def columns(self, frame: pl.DataFrame) -> bytes:
        members = [
            Column(terms).json(key).alias(terms.name) for key, terms in zip(self._keys, frame, strict=True)
        ]
        if any(terms.has_nulls() for terms in frame):
            members = [pl.concat_str(members, separator=",", ignore_nulls=True)]
        return b"{" + lines(frame.select(members), ",", "},\n{")[: -len(",\n{")]


class _Xml(_TableFormat):
    foot = "</results>\n</sparql>\n"

    def __init__(self, names: Sequence[str]) -> None:
        variables = "".join(f"<variable name={quoteattr(name)}/>" for name in names)
        self.head = f"{_XML_OPENING}<head>{variables}</head>\n<results>\n"
        self._tags = [f"<binding name={quoteattr(name)}>" for name in names]

    def row(self, row: Row) -> str:
        bindings = [
            f"{tag}{xml_term(term)}</binding>" for tag, term in zip(self._tags, row, strict=True) if term
        ]
        return f"<result>{''.join(bindings)}</result>\n"

    def columns(self, frame: pl.DataFrame) -> bytes:
        bindings = [
            Column(terms).xml(tag, "</binding>") for tag, terms in zip(self._tags, frame, strict=True)
        ]
        results = frame.select(pl.concat_str(pl.lit("<result>"), *bindings, ignore_nulls=True))
        return lines(results, ",", "</result>\n")


class _Csv(_TableFormat):
    def __init__(self, names: Sequence[str], spreadsheet: bool) -> None:
        self._spreadsheet = spreadsheet
        # Without a byte order mark, spreadsheets read the file in the local code page.
        self.head = "\ufeff" * spreadsheet + self.row([literal(name) for name in names])

    def row(self, row: Row) -> str:
        return ",".join([csv_term(term, self._spreadsheet) if term else "" for term in row]) + "\r\n"

    def columns(self, frame: pl.DataFrame) -> bytes:
        cells = [Column(terms).csv(self._spreadsheet).alias(terms.name) for terms in frame]
        return lines(frame.lazy().select(cells).collect(), ",", "\r\n")


class _Tsv(_TableFormat):
    def __init__(self, names: Sequence[str]) -> None:
        self.head = self.row(["?" + name for name in names])

    def row(self, row: Row) -> str:
        return "\t".join([term or "" for term in row]) + "\n"

    def columns(self, frame: pl.DataFrame) -> bytes:
        return lines(frame, "\t", "\n")


def write_boolean(answer: bool, format: Format) -> bytes:
    word = "true" if answer else "false"
    if format is JSON:
        return f'{{"head":{{}},"boolean":{word}}}\n'.encode()
    if format is XML:
        return f"{_XML_OPENING}<head/>\n<boolean>{word}</boolean>\n</sparql>\n".encode()
    return (word + ("\n" if format is TSV else "\r\n")).encode()


@lru_cache(maxsize=16)
def _table(names: tuple[str, ...], format: Format) -> _TableFormat:
    if format in (CSV, SPREADSHEET):
        return _Csv(names, spreadsheet=format is SPREADSHEET)
    return _Json(names) if format is JSON else _Xml(names) if format is XML else _Tsv(names)


def write_solutions(solutions: Solutions, format: Format) -> Iterator[bytes]:
    names, columns = tuple(solutions.cells), list(solutions.cells.values())
    table = _table(names, format)
    if not columns:
        sizes = (min(CHUNK_ROWS, solutions.length - done) for done in range(0, solutions.length, CHUNK_ROWS))
        return _framed(table, (table.rows([()] * size).encode() for size in sizes))
    is_short = solutions.length * len(columns) < MIN_COLUMNAR_CELLS or isinstance(columns[0], list)
    if is_short and solutions.size < CHUNK_BYTES:
        lists = [column if isinstance(column, list) else column.to_list() for column in columns]
        if format is XML:
            check_xml_terms(term for terms in lists for term in terms)
        return iter([(table.head + table.lists(lists) + table.foot).encode()])
    # Numbered, because Polars reads some names as patterns.
    frame = pl.DataFrame(
        {str(place): column.cast(pl.String) for place, column in enumerate(solutions.columns.values())}
    )
    if format is XML:
        for column in frame:
            check_xml_column(column)
    return _framed(table, map(table.columns, chunks(frame)))


def _framed(table: _TableFormat, parts: Iterator[bytes]) -> Iterator[bytes]:
    yield table.head.encode() + next(parts, b"")
    for part in parts:
        yield table.between.encode() + part
    if table.foot:
        yield table.foot.encode()
