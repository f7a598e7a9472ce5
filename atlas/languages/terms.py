"""Terms as Turtle writes them, from tokens to canonical text."""

from __future__ import annotations

import re
from collections.abc import Mapping

from lark import Token
from pyoxigraph import Literal, NamedNode

from atlas.languages.parsing import error_at
from atlas.rdf.terms import RDF, RDFS, XSD, Term, iri, literal, split_language

PREDECLARED = {"rdf": RDF, "rdfs": RDFS, "xsd": XSD}

_SCHEME = re.compile(r"[A-Za-z][A-Za-z0-9+.-]*:")
_PARTS = re.compile(r"([A-Za-z][A-Za-z0-9+.-]*:)?(//[^/?#]*)?([^?#]*)(\?[^#]*)?(#.*)?", re.DOTALL)
_ESCAPE = re.compile(r"\\(?:u([0-9A-Fa-f]{4})|U([0-9A-Fa-f]{8})|(.))", re.DOTALL)
_SHORT_ESCAPES = dict(zip("tbnrf\"'\\", "\t\b\n\r\f\"'\\", strict=True))


class Namespaces:
    """The base and prefixes in force at a point in a text."""

    def __init__(self, base: str, prefixes: Mapping[str, str] | None = None) -> None:
        self.base = base
        self.prefixes = dict(prefixes or {})

    def address(self, token: Token, reference: str | None = None) -> str:
        """The absolute IRI for a token `<…>`, or for the `reference` that the token holds."""
        written = unescape(token, token[1:-1]) if reference is None else reference
        return _checked(token, resolve(written, self.base))

    def expand(self, token: Token) -> str:
        """The IRI for a prefixed name."""
        prefix, _, local = token.partition(":")
        if prefix not in self.prefixes:
            raise error_at(token, f"the prefix '{prefix}:' is not declared")
        return _checked(token, self.prefixes[prefix] + local.replace("\\", ""))

    def iri(self, token: Token) -> Term:
        """The term for `<…>` or a prefixed name."""
        return iri(self.address(token) if token[0] == "<" else self.expand(token))


def string(token: Token) -> str:
    """The text between the quotes, single or triple."""
    quotes = 3 if token.startswith(('"""', "'''")) else 1
    return unescape(token, token[quotes:-quotes])


def tagged(text: Token, tag: Token) -> Term:
    """The literal for a string and its `@tag`."""
    language, direction = split_language(tag[1:])
    if direction not in ("", "ltr", "rtl"):
        raise error_at(tag, f"the base direction in {tag[:40]} must be ltr or rtl")
    try:
        Literal("", language=language)
    except ValueError as error:
        raise error_at(tag, f"{tag} is not a language tag: {error}") from None
    return literal(string(text), language=tag[1:])


def number(text: str) -> Term:
    kind = "double" if "e" in text or "E" in text else "decimal" if "." in text else "integer"
    return f'"{text}"^^<{XSD}{kind}>'


def boolean(text: str) -> Term:
    return f'"{text.lower()}"^^<{XSD}boolean>'


def unescape(token: Token, text: str) -> str:
    def replace(found: re.Match[str]) -> str:
        if found[3] is not None:
            if found[3] not in _SHORT_ESCAPES:
                raise error_at(token, f"{found[0]} is not an escape; write \\\\ for a backslash")
            return _SHORT_ESCAPES[found[3]]
        code = int(found[1] or found[2], 16)
        if code > 0x10FFFF or 0xD800 <= code <= 0xDFFF:
            raise error_at(token, f"{found[0]} is not a Unicode character; write \\U and its eight digits")
        return chr(code)

    return _ESCAPE.sub(replace, text) if "\\" in text else text


def resolve(reference: str, base: str) -> str:
    """RFC 3986, section 5.2. `urljoin` will not do: it ignores a base whose scheme it does not know."""
    if _SCHEME.match(reference):
        return reference
    _, authority, path, query, fragment = _split(reference)
    scheme, base_authority, base_path, base_query, _ = _split(base)
    if not authority:
        authority = base_authority
        if not path:
            return scheme + authority + base_path + (query or base_query) + fragment
        if path[0] != "/":
            path = ("/" if authority and not base_path else base_path[: base_path.rfind("/") + 1]) + path
    return scheme + authority + _without_dots(path) + query + fragment


def _split(reference: str) -> tuple[str, ...]:
    found = _PARTS.fullmatch(reference)
    assert found, "every part is optional"
    return found.groups("")


def _without_dots(path: str) -> str:
    root = "/" if path.startswith("/") else ""
    segments = path.removeprefix("/").split("/")
    kept: list[str] = []
    for segment in segments:
        if segment == "..":
            del kept[-1:]
        elif segment != ".":
            kept.append(segment)
    if segments[-1] in (".", ".."):
        kept.append("")
    return root + "/".join(kept)


def _checked(token: Token, address: str) -> str:
    try:
        NamedNode(address)
    except ValueError as error:
        raise error_at(token, f"{address[:200]!r} is not an IRI: {error}") from None
    return address
