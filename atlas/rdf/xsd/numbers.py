"""Spelling and rounding of numbers.

Integers are held as `Decimal`, like decimals: it reads and writes long numerals in linear time,
which `int` refuses to do. Python's operators round a `Decimal` to 28 digits, so use `EXACT`.
"""

from __future__ import annotations

import math
import struct
from decimal import MAX_EMAX, MIN_EMIN, ROUND_DOWN, Context, Decimal, Inexact

import numpy as np

from atlas.rdf.terms import XSD

# Stored numbers may be any length. A computed one stops here, or repeated squaring would stall a node.
MAX_COMPUTED_DIGITS = 1_000_000
EXACT = Context(prec=MAX_COMPUTED_DIGITS, Emax=MAX_EMAX, Emin=MIN_EMIN, traps=[Inexact])
_QUOTIENT_DIGITS = 18

INTEGER_FORM = r"[+-]?[0-9]+"
DECIMAL_FORM = r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)"
DOUBLE_FORM = rf"{DECIMAL_FORM}(?:[eE][+-]?[0-9]+)?|[+-]?INF|NaN"

INTEGER_RANGES: dict[str, tuple[float, float]] = {
    XSD + "integer": (-math.inf, math.inf),
    XSD + "nonPositiveInteger": (-math.inf, 0),
    XSD + "negativeInteger": (-math.inf, -1),
    XSD + "nonNegativeInteger": (0, math.inf),
    XSD + "positiveInteger": (1, math.inf),
}
for _name, _bits in (("byte", 8), ("short", 16), ("int", 32), ("long", 64)):
    INTEGER_RANGES[XSD + _name] = (-(1 << _bits - 1), (1 << _bits - 1) - 1)
    INTEGER_RANGES[XSD + "unsigned" + _name.title()] = (0, (1 << _bits) - 1)


def to_single(number: float) -> float:
    """The nearest `xsd:float`."""
    try:
        return float(struct.unpack("<f", struct.pack("<f", number))[0])
    except OverflowError:
        return math.copysign(math.inf, number)


def shortest_decimal(number: float, single: bool = False) -> Decimal:
    """The decimal with the fewest digits that reads back as `number`."""
    return Decimal(str(np.float32(number)) if single else repr(number))


def spell_decimal(number: Decimal) -> str:
    if not number:
        return "0"
    text = format(number, "f")
    return text.rstrip("0").removesuffix(".") if "." in text else text


def spell_double(number: float, single: bool = False) -> str:
    if not math.isfinite(number):
        return "NaN" if math.isnan(number) else "INF" if number > 0 else "-INF"
    if not number:
        return "-0.0E0" if math.copysign(1, number) < 0 else "0.0E0"
    mantissa, _, exponent = format(shortest_decimal(number, single), "E").partition("E")
    whole, _, fraction = mantissa.partition(".")
    return f"{whole}.{fraction.rstrip('0') or '0'}E{int(exponent)}"


def divide_decimals(dividend: Decimal, divisor: Decimal) -> Decimal | None:
    """Exact where the quotient ends; else cut after 18 decimal places, or 18 digits if that is more."""
    if not divisor:
        return None
    whole_digits = max(dividend.adjusted() - divisor.adjusted() + 1, 0)
    # Dividing by 2**k lengthens a numeral by k digits, and 2**k has over k/4 digits itself.
    digits = len(str(dividend)) + 4 * len(str(divisor)) + whole_digits + _QUOTIENT_DIGITS
    context = Context(min(digits, MAX_COMPUTED_DIGITS), ROUND_DOWN, MIN_EMIN, MAX_EMAX, traps=[])
    quotient = context.divide(dividend, divisor)
    if not context.flags[Inexact]:
        return quotient
    context.prec = max(quotient.adjusted() + 1, 0) + _QUOTIENT_DIGITS
    if context.prec > MAX_COMPUTED_DIGITS:
        raise Inexact
    return context.plus(quotient)


def divide_doubles(dividend: float, divisor: float) -> float:
    if divisor:
        return dividend / divisor
    return dividend * math.copysign(math.inf, divisor)
