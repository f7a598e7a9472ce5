"""Typed calls between nodes.

A request is a frozen dataclass that subclasses `Request[Reply]`, and its class name is the method that
it calls. Requests, and any other dataclass marked with `@wire`, can be fields of one another and
replies. The names and the order of the fields are part of the wire protocol.

A call to oneself hands over the very objects, so neither side may change them.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from dataclasses import fields
from functools import cache
from typing import Any, Generic, TypeVar, cast

from atlas.overlay.peers import Contact, Peers, Traffic

T = TypeVar("T")
R = TypeVar("R", bound="Request[Any]")

_CLASSES: dict[str, type[Any]] = {}
# The one key of the map that stands for a dataclass. No other map has it.
_TAG = b"\0"


def wire(kind: type[T]) -> type[T]:
    """Let instances of a dataclass travel between nodes."""
    known = _CLASSES.get(kind.__name__, kind)
    if known.__module__ != kind.__module__:
        raise TypeError(f"two classes named {kind.__name__} cannot both travel between nodes")
    _CLASSES[kind.__name__] = kind
    return kind


class Request(Generic[T]):
    """The base of every request. `T` is the type of its reply."""

    __slots__ = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        wire(cls)


def method_of(kind: type[Request[Any]]) -> str:
    return kind.__name__


async def send(
    peers: Peers,
    peer: Contact,
    request: Request[T],
    *,
    timeout: float | None = None,
    traffic: Traffic | None = None,
) -> T:
    """The peer's reply. It raises what `Peers.call` raises."""
    return cast(
        T, await peers.call(peer, method_of(type(request)), request, timeout=timeout, traffic=traffic)
    )


def serve(peers: Peers, kind: type[R], handler: Callable[[Contact, R], Awaitable[object]]) -> None:
    """Answer requests of one kind. The handler is given the sender and the request."""
    peers.handle(method_of(kind), handler)


def flatten(value: object) -> dict[bytes, list[Any]] | None:
    """What msgpack can carry in place of a marked dataclass; None for any other value."""
    kind = type(value)
    if _CLASSES.get(kind.__name__) is not kind:
        return None
    return {_TAG: [kind.__name__, *[getattr(value, name) for name, _ in _layout(kind.__name__)]]}


def restore(mapping: dict[Any, Any]) -> object:
    """The inverse of `flatten`. Any other map is returned as it is."""
    if (flat := mapping.get(_TAG)) is None:
        return mapping
    kind = _CLASSES[flat[0]]
    pairs = zip(_layout(kind.__name__), flat[1:], strict=True)
    return kind(
        *[convert(value) if convert and value is not None else value for (_, convert), value in pairs]
    )


@cache
def _layout(name: str) -> list[tuple[str, Callable[[Any], object] | None]]:
    """Each field's name. Tuples and sets arrive as lists, so their fields come with the way back."""
    converters: dict[str, Callable[[Any], object]] = {"tuple": _tuples, "frozenset": frozenset}
    given = [field for field in fields(_CLASSES[name]) if field.init]
    return [(field.name, converters.get(str(field.type).partition("[")[0])) for field in given]


def _tuples(value: object) -> object:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


wire(Contact)
