"""The context `https://schema.org`, built from a table so that it needs no fetch."""

from __future__ import annotations

import re
from collections.abc import Set
from functools import cache
from importlib.resources import files
from typing import Any

from atlas.rdf.terms import RDF

VOCABULARY = "http://schema.org/"
_ADDRESS = re.compile(
    r"(?:https?:)?//(?:www\.)?schema\.org(?:/+(?:docs/jsonldcontext\.json(?:ld)?)?)?#?|(?:www\.)?schema\.org/?",
    re.IGNORECASE,
)


def is_schema_org(address: str) -> bool:
    return _ADDRESS.fullmatch(address.strip()) is not None


def context_for(words: Set[str]) -> dict[str, Any]:
    """The part of the context that concerns these words. A document may repeat it in each of its objects."""
    terms = _terms()
    return {"@vocab": VOCABULARY, **{word: terms[word] for word in sorted(terms.keys() & words)}}


@cache
def _terms() -> dict[str, Any]:
    _, *parts = re.split(r"\[(\w+)\]", files(__package__).joinpath("schema_org.txt").read_text("ascii"))
    table = {heading: words.split() for heading, words in zip(parts[::2], parts[1::2], strict=True)}
    terms: dict[str, Any] = {"id": "@id", "type": "@type", "HTML": {"@id": RDF + "HTML"}}
    terms.update(prefix.partition("=")[::2] for prefix in table["prefixes"])
    for heading, typed in (
        ("iris", {"@type": "@id"}),
        ("dates", {"@type": VOCABULARY + "Date"}),
        ("others", {}),
    ):
        terms.update({name: {"@id": VOCABULARY + name, **typed} for name in table[heading]})
    return terms
