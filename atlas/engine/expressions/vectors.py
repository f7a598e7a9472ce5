"""Columns of values in the forms that NumPy and Polars work on.

Each form holds only what it can hold exactly. Any other row is marked, and left to the exact code.
A constant is a column of one row, which NumPy and Polars broadcast.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial
from typing import TYPE_CHECKING, Any, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np
import polars as pl
from numpy.typing import NDArray

from atlas.engine.rows import Rows
from atlas.rdf.columns import Mask, Positions, Terms
from atlas.rdf.terms import TRIPLE_OPENING, XSD_STRING, is_blank
from atlas.rdf.writing.text import UNESCAPED
from atlas.rdf.xsd import values as v
from atlas.rdf.xsd.numbers import (
    DECIMAL_FORM,
    DOUBLE_FORM,
    INTEGER_FORM,
    INTEGER_RANGES,
    shortest_decimal,
    spell_decimal,
)
from atlas.rdf.xsd.times import ZONE_FORM
from atlas.rdf.xsd.values import BLANK, DECIMAL, DOUBLE, FLOAT, INTEGER, IRI, MOMENT, OPAQUE, STRING, TAGGED

Codes: TypeAlias = NDArray[np.int8]
Floats: TypeAlias = NDArray[np.float64]

# Kinds, besides those of `Kind`. UNSURE stands for any value at all, or an error.
ERROR, UNSURE = 0, -1

# Decimals of up to 15 digits have distinct doubles, so their order and their digits can be recovered.
EXACT_DIGITS = 15
EXACT_BELOW = 10.0**EXACT_DIGITS

_ESCAPED = {character: escape for escape, character in UNESCAPED.items()}

_DAY = "[0-9]{4}-[0-9]{2}-[0-9]{2}"
_TIME = r"T(?:[01][0-9]|2[0-3]):[0-5][0-9]:[0-5][0-9](?:\.[0-9]{1,6})?"


_PARSED = {"numbers": np.float64, "scales": np.int64, "micros": np.int64, "zoned": np.bool_}
FIELDS = ("kinds", "coarse", *_PARSED, "texts", "tags")


class Vector:
    """A column of values, whose fields are worked out when they are first read.

    `kinds` says which of the other fields hold each row.

    `numbers` has numbers and booleans, and `scales` a decimal's count of places. `micros` has the instant of
    a date or dateTime, and `zoned` whether it has a time zone. `texts` has the lexical form, and `tags` the
    language or datatype. `coarse` is `kinds`, except that it may call any typed literal OPAQUE, which takes
    no parsing to know.

    A field can be given as a function, which is called if the field is ever read. A vector that is given no
    texts `is_computed`: it has only numbers and booleans, which are spelled canonically.
    """

    kinds: Codes
    coarse: Codes
    numbers: Floats
    scales: NDArray[np.int64]
    micros: NDArray[np.int64]
    zoned: Mask
    texts: pl.Series
    tags: pl.Series

    def __init__(self, length: int, **fields: Any) -> None:
        self.length = length
        self.is_computed = "texts" not in fields
        self._later: dict[str, Callable[[], Any]] = {}
        for name, field in fields.items():
            (self._later if callable(field) else self.__dict__)[name] = field

    @classmethod
    def of(cls, kinds: Any, **fields: Any) -> Vector:
        return cls(len(kinds), kinds=kinds.astype(np.int8, copy=False), **fields)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name not in FIELDS:
                raise AttributeError(name)
            field = self.__dict__[name] = self._later[name]() if name in self._later else self._default(name)
            return field

    def _default(self, name: str) -> Any:
        if name in _PARSED:
            return np.zeros(self.length, _PARSED[name])
        if name == "tags":
            return _DATATYPES.gather(np.maximum(self.kinds, 0))
        return self.kinds if name == "coarse" else spelled(self)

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
        def taken(name: str) -> Any:
            field = getattr(self, name)
            if not isinstance(field, pl.Series):
                return field.take(places)
            return field.new_from_index(0, len(places)) if self.length == 1 else field.gather(places)

        names = FIELDS[:-2] if self.is_computed else FIELDS
        return Vector(len(places), **{name: partial(taken, name) for name in names})

    def stretched(self, length: int) -> Vector:
        """A constant, repeated; any other vector as it is."""
        return self if self.length == length else self.take(np.zeros(length, np.intp))


_DATATYPES = pl.Series(
    ["", "", "", v.XSD_INTEGER, v.XSD_DECIMAL, v.XSD_FLOAT, v.XSD_DOUBLE, v.XSD_BOOLEAN, *[""] * 5]
)


def repeated_text(text: str | None, length: int) -> pl.Series:
    """`pl.repeat`, without its fixed cost of about 100 µs."""
    return pl.Series([text], dtype=pl.String).new_from_index(0, length)


_PARSED_TERMS: WeakKeyDictionary[Terms, Vector] = WeakKeyDictionary()


def of_terms(terms: Terms) -> Vector:
    """`read`, but once for as long as the `terms` live, which for stored ones is across queries."""
    if (vector := _PARSED_TERMS.get(terms)) is None:
        vector = _PARSED_TERMS[terms] = read(terms.texts)
    return vector


def of_numbers(values: Sequence[v.Value | None]) -> Vector:
    """Only the kinds, numbers and scales. For a few values this is far quicker than `read`."""
    kinds = np.array([value.kind if value else ERROR for value in values], np.int8)
    numbers, scales = np.zeros(len(values)), np.zeros(len(values), np.int64)
    for at, value in enumerate(values):
        if value and value.kind in (FLOAT, DOUBLE):
            numbers[at] = value.data
        elif value and value.kind in (INTEGER, DECIMAL):
            if len(text := spell_decimal(value.data)) > EXACT_DIGITS:
                kinds[at] = UNSURE
            else:
                numbers[at], scales[at] = float(text), len(text.partition(".")[2])
    return Vector.of(kinds, numbers=numbers, scales=scales)


def read(terms: pl.Series) -> Vector:
    """The values of a column of canonical texts, in which null is an error."""
    coarse, escaped, tags = _split_alike(terms) or _split_mixed(terms)

    @cache
    def texts() -> pl.Series:
        found = escaped()
        if not (has_escape := found.str.contains("\\", literal=True)).any():
            return found
        return found.scatter(has_escape.arg_true(), found.filter(has_escape).str.replace_many(UNESCAPED))

    @cache
    def parsed() -> Vector:
        vector = Vector.of(np.where(coarse == OPAQUE, np.int8(UNSURE), coarse))
        if (coarse == OPAQUE).any():
            _read_typed(vector, np.flatnonzero(coarse == OPAQUE), texts(), tags())
        return vector

    fields = {name: lambda name=name: getattr(parsed(), name) for name in ("kinds", *_PARSED)}
    return Vector(len(terms), coarse=coarse, texts=texts, tags=tags, **fields)


# The coarse kinds, and how to get the lexical forms with their escapes, and the tags.
_Split: TypeAlias = tuple[Codes, Callable[[], pl.Series], Callable[[], pl.Series]]


def _split_alike(terms: pl.Series) -> _Split | None:
    """Split a column that is all IRIs, or all of one datatype or language, by trimming.

    None for any other.
    """
    if not len(terms) or terms.null_count() or is_blank(first := terms[0]):
        return None
    opening, closing = ("<", ">") if first[0] == "<" else ('"', first[first.rindex('"') :])
    if (
        len(terms) > 1
        and not (terms.str.starts_with("<") if opening == "<" else terms.str.ends_with(closing)).all()
    ):
        return None
    if opening == "<" and terms.str.starts_with(TRIPLE_OPENING).any():
        return None
    value = v.value_of(opening + closing)
    return (
        np.full(len(terms), value.kind if value.kind in (IRI, STRING, TAGGED) else OPAQUE, np.int8),
        lambda: terms.str.slice(1).str.head(-len(closing)),
        cache(lambda: repeated_text(value.tag, len(terms))),
    )


def _split_mixed(terms: pl.Series) -> _Split:
    term = pl.col("term")
    frame = terms.to_frame("term").with_columns(
        kind=pl.when(term.is_null())
        .then(ERROR)
        .when(term.str.starts_with(TRIPLE_OPENING))
        .then(UNSURE)
        .when(term.str.starts_with("<"))
        .then(int(IRI))
        .when(term.str.starts_with("_"))
        .then(int(BLANK))
        .when(term.str.ends_with('"'))
        .then(int(STRING))
        .when(term.str.ends_with(">"))
        .then(int(OPAQUE))
        .otherwise(int(TAGGED))
        .cast(pl.Int8)
    )
    coarse, kind, suffix = frame["kind"].to_numpy(), pl.col("kind"), pl.col("suffix")

    @cache
    def suffixed() -> pl.DataFrame:
        suffixes = repeated_text("", len(terms))
        if len(places := np.flatnonzero(coarse > STRING)):
            suffixes = suffixes.scatter(places, terms.gather(places).str.extract('"[^"]*$', 0).str.slice(1))
        return frame.with_columns(suffix=suffixes)

    def texts() -> pl.Series:
        length = term.str.len_chars() - suffix.str.len_chars() - 2
        start = 1 + (kind == int(BLANK)).cast(pl.Int64)
        return suffixed().select(term.str.slice(start, length)).to_series()

    @cache
    def tags() -> pl.Series:
        tag = (
            pl.when(kind == int(OPAQUE)).then(suffix.str.slice(3).str.head(-1)).otherwise(suffix.str.slice(1))
        )
        return (
            suffixed()
            .select(pl.when(kind == int(STRING)).then(pl.lit(XSD_STRING)).otherwise(tag))
            .to_series()
        )

    return coarse, texts, tags


def _read_typed(vector: Vector, typed: Positions, texts: pl.Series, tags: pl.Series) -> None:
    datatypes = tags if len(typed) == len(tags) else tags.gather(typed)
    alike = (datatypes == datatypes[0]).all()
    present = {datatypes[0]} if alike else set(datatypes.unique().to_list())
    if not present <= v.KINDS.keys():
        vector.kinds[typed[~datatypes.is_in(list(v.KINDS)).to_numpy()]] = OPAQUE
    for datatype in v.KINDS.keys() & present:
        places = typed if alike else typed[(datatypes == datatype).to_numpy()]
        forms = texts if len(places) == len(texts) else texts.gather(places)
        if v.KINDS[datatype] in v.NUMERIC:
            read_numbers(vector, places, forms, datatype)
        elif datatype in (v.XSD_DATE, v.XSD_DATE_TIME):
            _read_moments(vector, places, forms, datatype)
        elif datatype == v.XSD_BOOLEAN:
            vector.numbers[places] = forms.is_in(["true", "1"]).to_numpy()
            vector.kinds[places[forms.is_in(["true", "1", "false", "0"]).to_numpy()]] = v.BOOLEAN


def read_numbers(vector: Vector, places: Positions, texts: pl.Series, datatype: str) -> None:
    """Fill in those of the `places` whose texts are numbers of the datatype that a double holds exactly."""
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


def compacted(vector: Vector) -> tuple[Vector, Positions | None]:
    """A computed vector's distinct values and each row's place among them, since spelling each is slow."""
    if not vector.is_computed:
        return vector, None
    columns = {
        "kind": vector.kinds.astype(np.uint64),
        "number": np.ascontiguousarray(vector.numbers).view(np.uint64),
    }
    first, numbers = Rows(columns, vector.length).groups()
    return vector.take(first), numbers


def spelled(vector: Vector) -> pl.Series:
    """The canonical lexical form of each number and boolean, and "" for any other row."""
    kinds, numbers = vector.kinds, vector.numbers
    texts = pl.Series(np.where(kinds == INTEGER, numbers, 0).astype(np.int64)).cast(pl.String)
    if len(places := np.flatnonzero(kinds != INTEGER)):
        pairs = list(zip(kinds[places].tolist(), numbers[places].view(np.uint64).tolist(), strict=True))
        forms = {
            pair: _spell(pair[0], number)
            for pair, number in dict(zip(pairs, numbers[places].tolist(), strict=True)).items()
        }
        texts = texts.scatter(places, [forms[pair] for pair in pairs])
    return texts


def _spell(kind: int, number: float) -> str:
    if kind == v.BOOLEAN:
        return "true" if number else "false"
    if not DECIMAL <= kind <= DOUBLE:
        return ""
    return v.number(v.ValueKind(kind), shortest_decimal(number) if kind == DECIMAL else number).lexical


def write(vector: Vector) -> pl.Series:
    """The canonical text of each row; null for an error, and for a row that is unsure."""
    kinds = np.where((vector.coarse > IRI) & ~np.isin(vector.coarse, (STRING, TAGGED)), OPAQUE, vector.coarse)
    present = np.flatnonzero(np.bincount(kinds[kinds > ERROR])).tolist()
    if len(present) == 1 and (kinds > ERROR).all():
        return _write(present[0], vector)
    terms = repeated_text(None, len(kinds))
    for kind in present:
        places = np.flatnonzero(kinds == kind)
        terms = terms.scatter(places, _write(kind, vector.take(places)))
    return terms


def _write(kind: int, vector: Vector) -> pl.Series:
    texts = vector.texts
    if kind <= IRI:
        return "<" + texts + ">" if kind == IRI else "_:" + texts
    if not vector.is_computed and (special := texts.str.contains(r'[\x00-\x1F\x7F"\\\uFFFE\uFFFF]')).any():
        texts = texts.clone().scatter(special.arg_true(), texts.filter(special).str.replace_many(_ESCAPED))
    quoted = '"' + texts + '"'
    if kind == STRING:
        return quoted
    return quoted + "@" + vector.tags if kind == TAGGED else quoted + "^^<" + vector.tags + ">"
