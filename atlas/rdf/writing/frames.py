"""An answer as a Polars frame. A column gets a type only if every value in it fits that type."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping

import polars as pl

from atlas.rdf.terms import XSD
from atlas.rdf.writing.cells import Column
from atlas.rdf.writing.text import CHUNK_BYTES

_SIZED = ("long", "int", "short", "byte", "unsignedLong", "unsignedInt", "unsignedShort", "unsignedByte")
_SIGNED = ("positiveInteger", "negativeInteger", "nonPositiveInteger", "nonNegativeInteger")
_INTEGERS = {"integer", *_SIZED, *_SIGNED}
_TRUTHS = {"true": True, "1": True, "false": False, "0": False}
_MOMENT = "%Y-%m-%dT%H:%M:%S%.f"


def _moments(values: pl.Series) -> pl.Series:
    zoned = values.str.contains(r"(?:Z|[+-]\d\d:\d\d)$").any()
    return values.str.to_datetime(_MOMENT + "%#z" * zoned, time_unit="us", strict=False)


_CONVERSIONS: tuple[tuple[set[str], Callable[[pl.Series], pl.Series]], ...] = (
    (_INTEGERS, lambda values: values.cast(pl.Int64, strict=False)),
    ({*_INTEGERS, "decimal", "float", "double"}, lambda values: values.cast(pl.Float64, strict=False)),
    ({"boolean"}, lambda values: values.replace_strict(_TRUTHS, default=None, return_dtype=pl.Boolean)),
    ({"date"}, lambda values: values.str.to_date("%Y-%m-%d", strict=False)),
    ({"dateTime", "dateTimeStamp"}, _moments),
)


def typed_frame(columns: Mapping[str, pl.Series]) -> pl.DataFrame:
    """From columns of canonical text. Other terms are given by their IRIs and their lexical forms."""
    return pl.DataFrame({name: _typed(terms) for name, terms in columns.items()})


def write_arrow(columns: Mapping[str, pl.Series]) -> Iterator[bytes]:
    """Arrow's stream format, in its oldest layout of strings, which every reader knows."""
    stream = typed_frame(columns).write_ipc_stream(None, compat_level=pl.CompatLevel.oldest()).getbuffer()
    return (bytes(stream[at : at + CHUNK_BYTES]) for at in range(0, len(stream), CHUNK_BYTES))


def _typed(terms: pl.Series) -> pl.Series:
    terms = terms.alias("term")
    values = terms.to_frame().select(Column(terms).value()).to_series()
    datatypes = set(terms.drop_nulls().str.extract(rf'"\^\^<{XSD}(\w+)>$').unique())
    for fitting, convert in _CONVERSIONS:
        if datatypes and datatypes <= fitting:
            converted = convert(values)
            return converted if converted.null_count() == values.null_count() else values
    return values
