"""The locality-preserving hash H: numbers and times to keys, in order.

H only narrows a search; exact values decide. It uses nothing but IEEE arithmetic, because every
machine must give a term the same key for as long as the data lives.
"""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from atlas.rdf.columns import FEW_TERMS, Ids, Positions, Terms
from atlas.rdf.terms import XSD, Term, is_typed
from atlas.storage.entries import Index

Floats = NDArray[np.float64]

_XSD = r'"\^\^<' + XSD.replace(".", r"\.")
_SPACE = r"(?: |\\[tnr])*"
_NUMBER = (
    rf'^"{_SPACE}([+-]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?|INF)){_SPACE}{_XSD}'
    r"(?:decimal|double|float|integer|long|int|short|byte|unsigned(?:Long|Int|Short|Byte)"
    r"|(?:nonPositive|negative|nonNegative|positive)Integer)>$"
)
_TIME = (
    rf'^"{_SPACE}(-?[0-9]{{4,}})-([0-9]{{2}})-([0-9]{{2}})(?:T([0-9]{{2}}):([0-9]{{2}}):([0-9]{{2}}))?'
    rf'[^"]*{_XSD}(?:date|dateTime|dateTimeStamp)>$'
)

_match_number, _match_time = re.compile(_NUMBER).match, re.compile(_TIME).match
_SHORT = 200

# The signed logarithmic scale spans 64 octaves each side of zero.
_SMALLEST, _LARGEST = 2.0**-16, np.nextafter(2.0**48, 0)
_MIDDLE = np.uint64(1 << 63)

# Half of the key space goes to the twenty years either side of 2020.
_CENTRE_DAY, _HALF_WIDTH_DAYS = 737_730, 7_305.0

# Comparing with an xsd:float rounds the other number to 24 bits, or to zero or infinity.
_FLOAT_ERROR, _FLOAT_TINY, _FLOAT_HUGE = 2.0**-22, 1e-44, 3.4e38
# H ignores time zones, and two of them differ by at most 28 hours.
_ZONE_DAYS = 28.1 / 24


@dataclass(frozen=True, slots=True)
class Locality:
    """With a `domain`, numbers are spread linearly over it and clamped at its ends."""

    domain: tuple[float, float] | None = None

    def place(self, terms: Terms) -> list[tuple[Index, Positions, Ids]]:
        """For numbers and for times: the index, where they are among the terms, and their keys."""
        return [(index, places, self._keys(index, values)) for index, places, values in _ordered(terms)]

    def around(self, term: Term) -> tuple[Index, int, int] | None:
        """Keys that enclose those of all terms that could equal `term`. None if it has no order."""
        if not term.endswith(">") or term[0] != '"':
            return None
        for index, _, values in _ordered(Terms.of_pairs([(0, term)])):
            value = float(values[0])
            if index is Index.TIME:
                low, high = value - _ZONE_DAYS, value + _ZONE_DAYS
            elif abs(value) > _FLOAT_HUGE:
                low, high = (_FLOAT_HUGE, np.inf) if value > 0 else (-np.inf, -_FLOAT_HUGE)
            else:
                margin = abs(value) * _FLOAT_ERROR + _FLOAT_TINY
                low, high = value - margin, value + margin
            first, last = self._keys(index, np.array([low, high])).tolist()
            return index, first, last
        return None

    def _keys(self, index: Index, values: Floats) -> Ids:
        if index is Index.TIME:
            days = values - _CENTRE_DAY
            return _spread(0.5 + np.sign(days) * (1 - _HALF_WIDTH_DAYS / (abs(days) + _HALF_WIDTH_DAYS)) / 2)
        if self.domain:
            low, high = self.domain
            return _spread((values.clip(low, high) / 2 - low / 2) / (high / 2 - low / 2))
        # A positive double's bits are a piecewise linear logarithm of its value.
        bits = np.minimum(np.maximum(abs(values), _SMALLEST), _LARGEST).view(np.uint64)
        distance = (bits - np.float64(_SMALLEST).view(np.uint64)) << np.uint64(5)
        return np.where(values < 0, _MIDDLE - distance, _MIDDLE + distance)


def _spread(shares: Floats) -> Ids:
    scaled: Floats = shares.clip(0, np.nextafter(1, 0)) * 2.0**64
    return scaled.astype(np.uint64)


def _ordered(terms: Terms) -> list[tuple[Index, Positions, Floats]]:
    if len(terms) <= FEW_TERMS:
        few = terms.as_list()
        # Python's expressions backtrack, which a long text could make slow.
        if all(len(text) < _SHORT for text in few):
            return _few_ordered(few)
    return _many_ordered(terms.texts)


def _few_ordered(texts: list[Term]) -> list[tuple[Index, Positions, Floats]]:
    """It must agree with `_many_ordered` to the last bit."""
    typed = {at: text for at, text in enumerate(texts) if is_typed(text)}
    numbers = {at: float(found[1]) for at, text in typed.items() if (found := _match_number(text))}
    times = {
        at: [float(part) for part in found.groups("0")]
        for at, text in typed.items()
        if (found := _match_time(text))
    }
    ordered = []
    if numbers:
        ordered.append((Index.NUMBER, np.array(list(numbers)), np.array(list(numbers.values()))))
    if times:
        ordered.append((Index.TIME, np.array(list(times)), _days(np.nan_to_num(list(times.values())))))
    return ordered


def _many_ordered(texts: pl.Series) -> list[tuple[Index, Positions, Floats]]:
    typed = texts.str.contains(f'"^^<{XSD}', literal=True).arg_true().to_numpy().astype(np.intp)
    if not len(typed):
        return []
    candidates = texts.gather(typed)
    found = []
    numbers = candidates.str.extract(_NUMBER).cast(pl.Float64).to_numpy()
    is_number = ~np.isnan(numbers)
    if is_number.any():
        found.append((Index.NUMBER, typed[is_number], numbers[is_number]))
    if not is_number.all():
        parts = candidates.str.extract_groups(_TIME).struct.unnest().cast(pl.Float64).to_numpy()
        is_time = ~np.isnan(parts[:, 0])
        if is_time.any():
            found.append((Index.TIME, typed[is_time], _days(np.nan_to_num(parts[is_time]))))
    return found


def _days(parts: Floats) -> Floats:
    """Days since 1 March of year 0, on the proleptic Gregorian calendar."""
    year, month, day, hour, minute, second = parts.T
    year = year.clip(-1e9, 1e9) - (month < 3)
    leap_days = year // 4 - year // 100 + year // 400
    whole = year * 365 + leap_days + (153 * ((month + 9) % 12) + 2) // 5 + day - 1
    days: Floats = whole + (hour * 3600 + minute * 60 + second) / 86_400
    return days
