"""Columns of values in the forms that NumPy and Polars work on.

Each form holds only what it can hold exactly. Any other row is marked, and left to the exact code.
A constant is a column of one row, which NumPy and Polars broadcast.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import polars as pl
from numpy.typing import NDArray

from atlas.rdf.columns import Mask, Positions
from atlas.rdf.terms import XSD_STRING, unescape
from atlas.rdf.xsd import values as v
from atlas.rdf.xsd.numbers import DECIMAL_FORM, DOUBLE_FORM, INTEGER_FORM, INTEGER_RANGES, shortest_decimal
from atlas.rdf.xsd.times import ZONE_FORM
from atlas.rdf.xsd.values import BLANK, DECIMAL, DOUBLE, FLOAT, INTEGER, IRI, MOMENT, OPAQUE, STRING, TAGGED

Codes: TypeAlias = NDArray[np.int8]
Floats: TypeAlias = NDArray[np.float64]

# Kinds, besides those of `Kind`. UNSURE stands for any value at all, or an error.
ERROR, UNSURE = 0, -1

# Decimals of up to 15 digits have distinct doubles, so their order and their digits can be recovered.
EXACT_DIGITS = 15
EXACT_BELOW = 10.0**EXACT_DIGITS

_MOMENT = (
    r"^([0-9]{4}-[0-9]{2}-[0-9]{2})"
    rf"(?:T([01][0-9]|2[0-3]):([0-5][0-9]):([0-5][0-9](?:\.[0-9]{{1,6}})?))?({ZONE_FORM})?$"
)


@dataclass(frozen=True)
class Vector:
    """`kinds` says which of the other fields hold each row.

    `numbers` has numbers and booleans, and `scales` a decimal's count of places. `micros` has the
    instant of a date or dateTime, and `zoned` whether it has a time zone. `texts` has the lexical
    form, and `tags` the language or datatype; computed numbers and booleans have neither.
    """

    kinds: Codes
    numbers: Floats
    scales: NDArray[np.int64]
    micros: NDArray[np.int64]
    zoned: Mask
    texts: pl.Series | None = None
    tags: pl.Series | None = None

    @classmethod
    def of(cls, kinds: Any, **fields: Any) -> Vector:
        size = len(kinds)
        blank = {"numbers": np.float64, "scales": np.int64, "micros": np.int64, "zoned": np.bool_}
        zeros: dict[str, Any] = {
            name: np.zeros(size, dtype) for name, dtype in blank.items() if name not in fields
        }
        return cls(kinds.astype(np.int8), **(zeros | fields))

    @cached_property
    def is_number(self) -> Mask:
        return (self.kinds >= INTEGER) & (self.kinds <= DOUBLE)

    @cached_property
    def is_text(self) -> Mask:
        found: Mask = (self.kinds == STRING) | (self.kinds == TAGGED)
        return found

    @property
    def digits(self) -> Floats:
        """An integer's or a decimal's digits, as a whole number."""
        return np.rint(self.numbers * 10.0**self.scales)

    def take(self, places: Positions) -> Vector:
        arrays = (array[places] for array in (self.kinds, self.numbers, self.scales, self.micros, self.zoned))
        series = (None if column is None else column.gather(places) for column in (self.texts, self.tags))
        return Vector(*arrays, *series)  # type: ignore[arg-type]


def read(terms: pl.Series) -> Vector:
    """From canonical texts; null is an error."""
    term = pl.col("term")
    literal, length = term.str.starts_with('"'), term.str.len_chars()
    frame = terms.to_frame("term").with_columns(
        kind=pl.when(term.is_null())
        .then(ERROR)
        .when(term.str.starts_with("<"))
        .then(int(IRI))
        .when(~literal)
        .then(int(BLANK))
        .when(term.str.ends_with('"'))
        .then(int(STRING))
        .when(term.str.ends_with(">"))
        .then(UNSURE)
        .otherwise(int(TAGGED))
        .cast(pl.Int8)
    )
    kinds = frame["kind"].to_numpy(writable=True)
    if ((kinds == UNSURE) | (kinds == TAGGED)).any():
        suffix = pl.when(literal).then(term.str.split('"').list.last()).otherwise(pl.lit(""))
        frame = frame.with_columns(suffix=suffix)
    else:
        frame = frame.with_columns(suffix=pl.lit(""))
    kind, suffix = pl.col("kind"), pl.col("suffix")
    texts, tags = frame.select(
        text=pl.when(kind == int(BLANK))
        .then(term.str.slice(2))
        .otherwise(term.str.slice(1, length - suffix.str.len_chars() - 2)),
        tag=pl.when(kind == int(STRING))
        .then(pl.lit(XSD_STRING))
        .otherwise(suffix.str.strip_prefix("@").str.strip_prefix("^^<").str.strip_suffix(">")),
    ).get_columns()
    escaped = texts.str.contains("\\", literal=True).arg_true()
    if len(escaped):
        texts = texts.scatter(escaped, [unescape(text) for text in texts.gather(escaped).to_list()])
    vector = Vector.of(kinds, texts=texts, tags=tags)
    if (kinds == UNSURE).any():
        _read_typed(vector, texts, tags)
    return vector


def _read_typed(vector: Vector, texts: pl.Series, tags: pl.Series) -> None:
    typed = np.flatnonzero(vector.kinds == UNSURE)
    datatypes = tags.gather(typed)
    vector.kinds[typed[~datatypes.is_in(list(v.KINDS)).to_numpy()]] = OPAQUE
    for datatype in v.KINDS.keys() & set(datatypes.unique().to_list()):
        places = typed[(datatypes == datatype).to_numpy()]
        if v.KINDS[datatype] in v.NUMERIC:
            _read_numbers(vector, places, texts.gather(places), datatype)
        elif datatype in (v.XSD_DATE, v.XSD_DATE_TIME):
            _read_moments(vector, places, texts.gather(places), datatype)
        elif datatype == v.XSD_BOOLEAN:
            forms = texts.gather(places)
            vector.numbers[places] = forms.is_in(["true", "1"]).to_numpy()
            vector.kinds[places[forms.is_in(["true", "1", "false", "0"]).to_numpy()]] = v.BOOLEAN


def _read_numbers(vector: Vector, places: Positions, texts: pl.Series, datatype: str) -> None:
    kind = v.KINDS[datatype]
    form = INTEGER_FORM if kind is INTEGER else DECIMAL_FORM if kind is DECIMAL else DOUBLE_FORM
    numbers = texts.cast(pl.Float64, strict=False).to_numpy()
    good = texts.str.contains(f"^(?:{form})$").to_numpy() & ~np.isnan(numbers)
    if kind is FLOAT:
        numbers = single(numbers)
    elif kind is not DOUBLE:
        lengths = texts.str.len_bytes().to_numpy().astype(np.int64)
        low, high = INTEGER_RANGES.get(datatype, (-np.inf, np.inf))
        good &= (lengths <= EXACT_DIGITS) & (numbers >= float(low)) & (numbers <= float(high))
        numbers = numbers + 0.0  # only floats and doubles have a negative zero
        if kind is DECIMAL:
            points = texts.str.find(".", literal=True).cast(pl.Int64).fill_null(EXACT_DIGITS).to_numpy()
            vector.scales[places[good]] = np.maximum(lengths - points - 1, 0)[good]
    vector.numbers[places[good]] = numbers[good]
    vector.kinds[places[good]] = kind


def _read_moments(vector: Vector, places: Positions, texts: pl.Series, datatype: str) -> None:
    day, hour, minute, second, zone = (pl.col(str(group)) for group in range(1, 6))
    east = zone.str.slice(1, 2).cast(pl.Int64, strict=False) * 60 + zone.str.slice(4).cast(
        pl.Int64, strict=False
    )
    minutes = (
        day.str.to_date("%Y-%m-%d", strict=False).cast(pl.Int64) * 1440
        + (hour.cast(pl.Int64) * 60 + minute.cast(pl.Int64)).fill_null(0)
        - pl.when(zone.str.starts_with("-")).then(-east).otherwise(east).fill_null(0)
    )
    micros = minutes * 60_000_000 + (second.cast(pl.Float64) * 1e6).round().cast(pl.Int64).fill_null(0)
    parts = texts.str.extract_groups(_MOMENT).struct.unnest()
    found = parts.select(
        micros=micros.fill_null(0),
        zoned=zone.is_not_null(),
        good=micros.is_not_null() & (hour.is_null() == (datatype == v.XSD_DATE)),
    )
    vector.micros[places] = found["micros"].to_numpy()
    vector.zoned[places] = found["zoned"].to_numpy()
    vector.kinds[places[found["good"].to_numpy()]] = MOMENT


def single(numbers: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return numbers.astype(np.float32).astype(np.float64)


def write(vector: Vector) -> pl.Series:
    """The canonical text of each row; null for an error, and for a row that is unsure."""
    kinds = vector.kinds
    terms = pl.repeat(None, len(kinds), dtype=pl.String, eager=True)
    for kind in np.flatnonzero(np.bincount(kinds[kinds > ERROR])).tolist():
        places = np.flatnonzero(kinds == kind)
        terms = terms.scatter(places, _write(v.Kind(kind), vector.take(places)))
    return terms


def _write(kind: v.Kind, vector: Vector) -> pl.Series:
    texts, tags = vector.texts, vector.tags
    if texts is None or tags is None:
        if kind is INTEGER:
            return '"' + pl.Series(vector.numbers.astype(np.int64)).cast(pl.String) + f'"^^<{v.XSD_INTEGER}>'
        if kind is v.BOOLEAN:
            return pl.Series([v.FALSE.term, v.TRUE.term]).gather(vector.numbers.astype(np.intp))
        numbers = vector.numbers.tolist()
        return pl.Series(
            [v.number(kind, shortest_decimal(n) if kind is DECIMAL else n).term for n in numbers]
        )
    if kind <= IRI:
        return "<" + texts + ">" if kind is IRI else "_:" + texts
    quoted = '"' + texts + '"'
    special = texts.str.contains(r'[\x00-\x1F\x7F"\\\uFFFE\uFFFF]').arg_true()
    if len(special):
        quoted = quoted.scatter(special, [v.string(text).term for text in texts.gather(special).to_list()])
    return (
        quoted if kind is STRING else quoted + "@" + tags if kind is TAGGED else quoted + "^^<" + tags + ">"
    )
