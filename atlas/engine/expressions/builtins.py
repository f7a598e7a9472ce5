"""The functions of one solution's values. None is an error, and an error in an argument never gets here."""

from __future__ import annotations

import hashlib
import math
import operator
import re
from collections.abc import Callable
from decimal import Decimal
from functools import partial
from typing import Any, TypeAlias
from urllib.parse import quote

import pyoxigraph

from atlas.rdf.reading.nesting import too_deep
from atlas.rdf.terms import RDF_DIR_LANG_STRING, RDF_LANG_STRING, iri, is_too_deep, split_language, triple
from atlas.rdf.xsd import arithmetic, order, times
from atlas.rdf.xsd import values as v
from atlas.rdf.xsd.casts import cast
from atlas.rdf.xsd.values import (
    BLANK,
    IRI,
    MOMENT,
    NUMERIC,
    STRING,
    TAGGED,
    TEXTUAL,
    TRIPLE,
    Value,
    boolean,
    string,
)

Function: TypeAlias = Callable[..., Value | None]

COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_LANGUAGE = re.compile(r"[a-zA-Z]{1,8}(?:-[a-zA-Z0-9]{1,8})*").fullmatch
_NEEDING_A_TAG = (RDF_LANG_STRING, RDF_DIR_LANG_STRING)
_NEVER_IN_IRI = re.compile(r'[\x00-\x20<>"{}|^`\\]').search


def _ordered(test: Callable[[float, float], bool], left: Value, right: Value) -> Value | None:
    sign = order.compare(left, right)
    return None if sign is None else boolean(test(sign, 0))


def _unequal(left: Value, right: Value) -> Value | None:
    equal = order.equal(left, right)
    return None if equal is None else boolean(not equal)


def _signed(symbol: str, unary: Function, left: Value, right: Value | None = None) -> Value | None:
    return unary(left) if right is None else arithmetic.calculate(symbol, left, right)


def make_iri(base: str, value: Value) -> Value | None:
    if value.kind is not STRING or _NEVER_IN_IRI(value.data):
        return value if value.kind is IRI else None
    try:
        return Value(IRI, pyoxigraph.NamedNode(value.data).value)
    except ValueError:
        pass
    # pyoxigraph resolves references only while parsing, and urljoin only for schemes that it knows.
    try:
        statements = pyoxigraph.parse(f"<{value.data}> a <a:> .", pyoxigraph.RdfFormat.TURTLE, base_iri=base)
        return v.value_of(str(next(statements).subject))
    except (SyntaxError, ValueError):
        return None


def _with_datatype(text: Value, datatype: Value) -> Value | None:
    if text.kind is not STRING or datatype.kind is not IRI or datatype.data in _NEEDING_A_TAG:
        return None
    return v.typed(text.data, datatype.data)


def _with_language(text: Value, language: Value) -> Value | None:
    if text.kind is not STRING or language.kind is not STRING or not _LANGUAGE(language.data):
        return None
    return Value(TAGGED, text.data, language.data.lower())


def _with_direction(text: Value, language: Value, direction: Value) -> Value | None:
    tagged = _with_language(text, language)
    if tagged is None or direction.kind is not STRING or direction.data not in ("ltr", "rtl"):
        return None
    return Value(TAGGED, tagged.data, f"{tagged.tag}--{direction.data}")


def _language(value: Value) -> tuple[str, str]:
    return split_language(value.tag if value.kind is TAGGED else "")


def _triple(subject: Value, predicate: Value, object_: Value) -> Value | None:
    if subject.kind > IRI or predicate.kind is not IRI:
        return None
    if is_too_deep(term := triple(subject.term, predicate.term, object_.term)):
        raise too_deep()
    return Value(TRIPLE, term)


def _part(place: int, value: Value) -> Value | None:
    return value.parts[place] if value.kind is TRIPLE else None


def _language_matches(language: Value, wanted: Value) -> Value | None:
    if language.kind is not STRING or wanted.kind is not STRING:
        return None
    if wanted.data == "*":
        return boolean(language.data != "")
    return boolean(f"{language.data.lower()}-".startswith(f"{wanted.data.lower()}-"))


def _on_text(function: Callable[[Value], Value]) -> Function:
    return lambda text: function(text) if text.kind in TEXTUAL else None


def _on_texts(function: Callable[[Value, str], Value | None]) -> Function:
    """A function of two strings, of which the second must have no language, or that of the first."""

    def checked(text: Value, part: Value) -> Value | None:
        compatible = part.kind is STRING or (part.kind is TAGGED and part.tag == text.tag)
        return function(text, part.data) if text.kind in TEXTUAL and compatible else None

    return checked


def retext(like: Value, text: str) -> Value:
    """`text` in the language of `like`."""
    return Value(like.kind, text, like.tag)


def _before(text: Value, part: str) -> Value:
    place = text.data.find(part)
    return string("") if place < 0 else retext(text, text.data[:place])


def _after(text: Value, part: str) -> Value:
    place = text.data.find(part)
    return string("") if place < 0 else retext(text, text.data[place + len(part) :])


def _substring(text: Value, *bounds: Value) -> Value | None:
    wholes = [bound if bound.kind is v.INTEGER else arithmetic.nearest(bound) for bound in bounds]
    rounded = [float(whole.data) for whole in wholes if whole]
    if text.kind not in TEXTUAL or len(rounded) < len(bounds):
        return None
    start, stop = rounded[0], sum(rounded) if len(rounded) > 1 else math.inf
    if not start < stop:
        return retext(text, "")
    first, last = (int(min(max(place - 1, 0), len(text.data))) for place in (start, stop))
    return retext(text, text.data[first:last])


def concatenate(*texts: Value) -> Value | None:
    if any(text.kind not in TEXTUAL for text in texts):
        return None
    joined = "".join([text.data for text in texts])
    return retext(texts[0], joined) if len({text.tag for text in texts}) == 1 else string(joined)


def _digest(algorithm: str, text: Value) -> Value | None:
    if text.kind is not STRING:
        return None
    return string(hashlib.new(algorithm, text.data.encode(), usedforsecurity=False).hexdigest())


def _field(name: str, written_as: str, moment: Value) -> Value | None:
    if moment.kind is not MOMENT or written_as not in times.LAYOUTS[v.layout(moment.tag)]:
        return None
    field = getattr(moment.data.fields, name)
    return v.number(v.DECIMAL, field) if name == "second" else v.integer(field)


def _timezone(moment: Value) -> Value | None:
    if moment.kind is not MOMENT or moment.data.zone is None:
        return None
    return Value(v.DURATION, times.Duration(0, Decimal(moment.data.zone * 60)), v.XSD_DAY_TIME)


FUNCTIONS: dict[str, Function] = {
    **{symbol: partial(_ordered, test) for symbol, test in COMPARISONS.items()},
    "=": lambda left, right: boolean(order.equal(left, right)),
    "!=": _unequal,
    "DIFFERS": lambda left, right: _unequal(left, right) if order.same_family(left, right) else None,
    "SAMETERM": lambda left, right: boolean(order.same_term(left, right)),
    "+": partial(_signed, "+", arithmetic.affirm),
    "-": partial(_signed, "-", arithmetic.negate),
    "*": partial(arithmetic.calculate, "*"),
    "/": partial(arithmetic.calculate, "/"),
    "ABS": arithmetic.absolute,
    "CEIL": arithmetic.ceiling,
    "FLOOR": arithmetic.floor,
    "ROUND": arithmetic.nearest,
    "ISIRI": lambda value: boolean(value.kind is IRI),
    "ISBLANK": lambda value: boolean(value.kind is BLANK),
    "ISLITERAL": lambda value: boolean(value.is_literal),
    "ISNUMERIC": lambda value: boolean(value.kind in NUMERIC),
    "STR": lambda value: None if value.kind in (BLANK, TRIPLE) else string(value.lexical),
    "LANG": lambda value: string(_language(value)[0]) if value.is_literal else None,
    "LANGDIR": lambda value: string(_language(value)[1]) if value.is_literal else None,
    "HASLANG": lambda value: boolean(value.kind is TAGGED),
    "HASLANGDIR": lambda value: boolean(bool(_language(value)[1])),
    "STRLANGDIR": _with_direction,
    "TRIPLE": _triple,
    "ISTRIPLE": lambda value: boolean(value.kind is TRIPLE),
    **{name: partial(_part, place) for place, name in enumerate(("SUBJECT", "PREDICATE", "OBJECT"))},
    "DATATYPE": lambda value: Value(IRI, value.datatype) if value.is_literal else None,
    "STRDT": _with_datatype,
    "STRLANG": _with_language,
    "LANGMATCHES": _language_matches,
    "STRLEN": _on_text(lambda text: v.integer(len(text.data))),
    "UCASE": _on_text(lambda text: retext(text, text.data.upper())),
    "LCASE": _on_text(lambda text: retext(text, text.data.lower())),
    "ENCODE_FOR_URI": _on_text(lambda text: string(quote(text.data, safe=""))),
    "CONTAINS": _on_texts(lambda text, part: boolean(part in text.data)),
    "STRSTARTS": _on_texts(lambda text, part: boolean(text.data.startswith(part))),
    "STRENDS": _on_texts(lambda text, part: boolean(text.data.endswith(part))),
    "STRBEFORE": _on_texts(_before),
    "STRAFTER": _on_texts(_after),
    "SUBSTR": _substring,
    "CONCAT": concatenate,
    **{name: partial(_digest, name.lower()) for name in ("MD5", "SHA1", "SHA256", "SHA384", "SHA512")},
    **{name.upper(): partial(_field, name, name) for name in ("year", "month", "day")},
    **{f"{name.upper()}S": partial(_field, name, "time") for name in ("hour", "minute", "second")},
    "TIMEZONE": _timezone,
    "TZ": lambda moment: string(times.spell_zone(moment.data.zone)) if moment.kind is MOMENT else None,
    **{iri(datatype): partial(cast, datatype) for datatype in v.KINDS},
}
