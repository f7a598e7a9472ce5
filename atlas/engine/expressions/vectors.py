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
from atlas.rdf.terms import XSD_STRING, is_blank, is_iri, unescape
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

_DAY = "[0-9]{4}-[0-9]{2}-[0-9]{2}"
_TIME = r"T(?:[01][0-9]|2[0-3]):[0-5][0-9]:[0-5][0-9](?:\.[0-9]{1,6})?"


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
    kinds, texts, tags = _split_alike(terms) or _split_mixed(terms)
    escaped = texts.str.contains("\\", literal=True).arg_true()
    if len(escaped):
        texts = texts.scatter(escaped, [unescape(text) for text in texts.gather(escaped).to_list()])
    vector = Vector.of(kinds, texts=texts, tags=tags)
    if (kinds == UNSURE).any():
        _read_typed(vector, texts, tags)
    return vector


def _split_alike(terms: pl.Series) -> tuple[Codes, pl.Series, pl.Series] | None:
    """Most columns are all IRIs, or all of one datatype or language, and so need only trimming."""
    if not len(terms) or terms.null_count() or is_blank(first := terms[0]):
        return None
    opening, closing = ("<", ">") if is_iri(first) else ('"', first[first.rindex('"') :])
    if not terms.str.ends_with(closing).all() or (opening == "<" and not terms.str.starts_with("<").all()):
        return None
    value = v.value_of(opening + closing)
    kind = value.kind if value.kind in (IRI, STRING, TAGGED) else UNSURE
    texts = terms.str.strip_prefix(opening).str.strip_suffix(closing)
    return np.full(len(terms), kind, np.int8), texts, pl.repeat(value.tag, len(terms), eager=True)


def _split_mixed(terms: pl.Series) -> tuple[Codes, pl.Series, pl.Series]:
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
    return kinds, texts, tags


def _read_typed(vector: Vector, texts: pl.Series, tags: pl.Series) -> None:
    typed = np.flatnonzero(vector.kinds == UNSURE)
    datatypes = tags if len(typed) == len(tags) else tags.gather(typed)
    alike = (datatypes == datatypes[0]).all()
    present = {datatypes[0]} if alike else set(datatypes.unique().to_list())
    if not present <= v.KINDS.keys():
        vector.kinds[typed[~datatypes.is_in(list(v.KINDS)).to_numpy()]] = OPAQUE
    for datatype in v.KINDS.keys() & present:
        places = typed if alike else typed[(datatypes == datatype).to_numpy()]
        forms = texts if len(places) == len(texts) else texts.gather(places)
        if v.KINDS[datatype] in v.NUMERIC:
            _read_numbers(vector, places, forms, datatype)
        elif datatype in (v.XSD_DATE, v.XSD_DATE_TIME):
            _read_moments(vector, places, forms, datatype)
        elif datatype == v.XSD_BOOLEAN:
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
    text, zone, is_date = pl.col("text"), pl.col("zone"), datatype == v.XSD_DATE

    def number(part: pl.Expr, start: int) -> pl.Expr:
        return part.str.slice(start, 2).cast(pl.Int64, strict=False)

    east = number(zone, 1) * 60 + number(zone, 4)
    minutes = text.str.head(10).str.to_date("%Y-%m-%d", strict=False).cast(pl.Int64) * 1440
    minutes -= pl.when(zone.str.starts_with("-")).then(-east).otherwise(east).fill_null(0)
    micros = minutes * 60_000_000
    if not is_date:
        seconds = text.str.slice(17).str.strip_suffix(zone).cast(pl.Float64, strict=False)
        micros += (number(text, 11) * 60 + number(text, 14)) * 60_000_000
        micros += (seconds * 1e6).round().cast(pl.Int64, strict=False)
    zones = text.str.slice(10).str.strip_chars_start("T0123456789:.")
    form = f"^{_DAY}{'' if is_date else _TIME}(?:{ZONE_FORM})?$"
    found = (
        texts.to_frame("text")
        .with_columns(zone=zones)
        .select(micros=micros, zoned=zone != "", good=text.str.contains(form))
        .with_columns(pl.col("micros").fill_null(0), pl.col("good") & pl.col("micros").is_not_null())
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
