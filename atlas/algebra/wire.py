"""Algebra values as plain lists, to travel between nodes."""

from __future__ import annotations

from dataclasses import fields, is_dataclass
from typing import Any

from atlas.algebra import query

_CLASSES = {name: kind for name, kind in vars(query).items() if isinstance(kind, type) and is_dataclass(kind)}
_TUPLE = ""


def to_wire(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_TUPLE, *map(to_wire, value)]
    if is_dataclass(value):
        return [type(value).__name__, *(to_wire(getattr(value, field.name)) for field in fields(value))]
    return value


def from_wire(body: Any) -> Any:
    if not isinstance(body, list):
        return body
    name, *parts = body
    values = tuple(map(from_wire, parts))
    return values if name == _TUPLE else _CLASSES[name](*values)
