"""Kernels for the parts of terms, and for strings."""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import polars as pl

from atlas.engine.expressions import patterns
from atlas.engine.expressions.kernels.results import (
    Kernel,
    Unsupported,
    as_mask,
    constant_text,
    kinds_of,
    plain,
    truths,
)
from atlas.engine.expressions.vectors import (
    ERROR,
    UNSURE,
    Vector,
)
from atlas.limits import Budget
from atlas.rdf.terms import RDF_DIR_LANG_STRING, RDF_LANG_STRING, XSD_STRING
from atlas.rdf.xsd.values import (
    BLANK,
    BOOLEAN,
    INTEGER,
    IRI,
    OPAQUE,
    STRING,
    TAGGED,
)


def _of_term(kind: int, lowest: int, value: Vector) -> Any:
    """The kinds of a result that needs no parsing, and is an error for kinds below `lowest`."""
    return kinds_of(kind, value.coarse >= lowest, unsure=value.coarse == UNSURE)


def _is(low: int, high: int, value: Vector) -> Vector:
    passed = (value.coarse >= low) & (value.coarse <= high)
    return Vector.of(_of_term(BOOLEAN, BLANK, value), numbers=passed.astype(np.float64))


def _lang(value: Vector) -> Vector:
    def languages() -> pl.Series:
        tags = value.tags.str.strip_suffix("--ltr").str.strip_suffix("--rtl")
        return tags.zip_with(pl.Series(value.coarse == TAGGED), pl.Series([""]))

    return plain(_of_term(STRING, INTEGER, value), languages)


def _datatype(value: Vector) -> Vector:
    def datatypes() -> pl.Series:
        if not (tagged := value.coarse == TAGGED).any():
            return value.tags
        directed = as_mask(value.tags.str.contains("--", literal=True))
        of_tags = pl.Series([RDF_LANG_STRING, RDF_DIR_LANG_STRING]).gather(directed.astype(np.intp))
        return of_tags.zip_with(pl.Series(tagged), value.tags)

    return plain(_of_term(IRI, INTEGER, value), datatypes, "")


def _language_matches(language: Vector, wanted: Vector) -> Vector:
    if wanted.length > 1:
        tags, ranges = language.stretched(wanted.length).texts, wanted.texts
        tag, range_ = (pl.lit(each).str.to_lowercase() + "-" for each in (tags, ranges))
        starts = pl.select(tag.str.starts_with(range_)).to_series()
        found = np.where(as_mask(ranges == "*"), as_mask(tags != ""), as_mask(starts))
        return truths(found, (language.kinds == STRING) & (wanted.kinds == STRING), language, wanted)
    texts, prefix = language.texts, constant_text(wanted).lower()
    passed = texts != "" if prefix == "*" else (texts.str.to_lowercase() + "-").str.starts_with(prefix + "-")
    return truths(as_mask(passed), language.kinds == STRING, language)


def _has(test: Callable[[pl.Series, Any], pl.Series], text: Vector, part: Vector) -> Vector:
    if part.length == 1 and part.kinds[0] == STRING:
        return truths(as_mask(test(text.texts, constant_text(part))), text.is_text, text)
    length = max(text.length, part.length)
    text, part = text.stretched(length), part.stretched(length)
    compatible = part.kinds == STRING
    if (part.kinds == TAGGED).any():
        compatible |= (part.kinds == TAGGED) & (text.kinds == TAGGED) & as_mask(text.tags == part.tags)
    return truths(as_mask(test(text.texts, part.texts)), text.is_text & compatible, text, part)


def _side(after: bool, text: Vector, part: Vector) -> Vector:
    """STRBEFORE and STRAFTER."""
    if not (separator := constant_text(part)):
        raise Unsupported
    before, rest = text.texts.str.splitn(separator, 2).struct.unnest().get_columns()
    found = rest.is_not_null()
    return Vector.of(
        kinds_of(np.where(found.to_numpy(), text.kinds, STRING), text.is_text, text),
        texts=lambda: (rest if after else before).zip_with(found, pl.Series([""])),
        tags=lambda: text.tags.zip_with(found, pl.Series([XSD_STRING])),
    )


def _substring(text: Vector, *bounds: Vector) -> Vector:
    length = max(each.length for each in (text, *bounds))
    text = text.stretched(length)
    valid = reduce(operator.and_, (bound.kinds == INTEGER for bound in bounds), text.is_text)
    unsure = reduce(operator.or_, (bound.is_number & (bound.kinds != INTEGER) for bound in bounds))
    start, *count = (np.where(valid, bound.numbers, 0) for bound in bounds)
    first, last = (np.clip(place - 1, 0, 2**31) for place in (start, start + count[0] if count else 2**31))
    places = pl.Series(first.astype(np.int64)), pl.Series(np.maximum(last - first, 0).astype(np.int64))
    kinds = kinds_of(text.kinds, valid, text, *bounds, unsure=unsure)
    return Vector.of(kinds, texts=text.texts.str.slice(*places), tags=lambda: text.tags)


def _concatenate(budget: Budget, *parts: Vector) -> Vector:
    if not parts:
        raise Unsupported
    length = max(part.length for part in parts)
    parts = tuple(part.stretched(length) for part in parts)
    budget.check_memory(
        4 * sum(int(part.texts.str.len_bytes().cast(pl.Int64).sum()) for part in parts),
        "the result of CONCAT",
    )
    tagged = reduce(operator.and_, (part.kinds == TAGGED for part in parts))
    if tagged.any():
        tagged = reduce(operator.and_, (as_mask(part.tags == parts[0].tags) for part in parts), tagged)
    valid = reduce(operator.and_, (part.is_text for part in parts))
    return Vector.of(
        kinds_of(np.where(tagged, TAGGED, STRING), valid, *parts),
        texts=pl.select(pl.concat_str([part.texts for part in parts])).to_series(),
        tags=lambda: parts[0].tags.zip_with(pl.Series(tagged), pl.Series([XSD_STRING])),
    )


def _search(function: str, budget: Budget, text: Vector, *settings: Vector) -> Vector:
    found = patterns.search(text.texts, patterns.for_test(function, *map(constant_text, settings)), budget)
    valid = text.is_text if function == "REGEX" else text.kinds > BLANK
    return truths(False if found is None else as_mask(found), valid & (found is not None), text)


def _replace(budget: Budget, text: Vector, *settings: Vector) -> Vector:
    pattern, replacement, *flags = map(constant_text, settings)
    texts = patterns.replace(
        text.texts.fill_null("") if text.texts.has_nulls() else text.texts,
        pattern,
        replacement,
        "".join(flags),
        budget,
    )
    kinds = kinds_of(text.kinds, text.is_text & (texts is not None), text)
    return Vector.of(kinds, texts=text.texts if texts is None else texts, tags=lambda: text.tags)


def _recase(change: Callable[[pl.Series], pl.Series], text: Vector) -> Vector:
    texts = text.texts
    # Polars and Python may follow different versions of Unicode.
    foreign = as_mask(texts.str.len_bytes() != texts.str.len_chars())
    return Vector.of(
        kinds_of(text.kinds, text.is_text, text, unsure=foreign), texts=change(texts), tags=lambda: text.tags
    )


def _length(text: Vector) -> Vector:
    lengths = np.nan_to_num(text.texts.str.len_chars().to_numpy().astype(np.float64))
    return Vector.of(kinds_of(INTEGER, text.is_text, text), numbers=lengths)


KERNELS: dict[str, Kernel] = {
    "ISBLANK": partial(_is, BLANK, BLANK),
    "ISIRI": partial(_is, IRI, IRI),
    "ISLITERAL": partial(_is, INTEGER, OPAQUE),
    "ISNUMERIC": lambda value: truths(value.is_number, value.kinds != ERROR, value),
    "STR": lambda value: plain(_of_term(STRING, IRI, value), lambda: value.texts),
    "LANG": _lang,
    "DATATYPE": _datatype,
    "LANGMATCHES": _language_matches,
    "CONTAINS": partial(_has, lambda texts, part: texts.str.contains(part, literal=True)),
    "STRSTARTS": partial(_has, lambda texts, part: texts.str.starts_with(part)),
    "STRENDS": partial(_has, lambda texts, part: texts.str.ends_with(part)),
    "LCASE": partial(_recase, lambda texts: texts.str.to_lowercase()),
    "UCASE": partial(_recase, lambda texts: texts.str.to_uppercase()),
    "STRBEFORE": partial(_side, False),
    "STRAFTER": partial(_side, True),
    "SUBSTR": _substring,
    "STRLEN": _length,
}
# These take the budget first.
BUDGETED: dict[str, Kernel] = {
    "CONCAT": _concatenate,
    "REGEX": partial(_search, "REGEX"),
    "LIKE": partial(_search, "LIKE"),
    "REPLACE": _replace,
}
