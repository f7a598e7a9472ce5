"""The lists that an editor offers: labelled, searched, ordered and paged."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from atlas.engine.expressions import vectors
from atlas.engine.lexicon import Lexicon
from atlas.engine.source import Source
from atlas.explore import walks
from atlas.explore.signatures import Signatures
from atlas.explore.walks import DataTerrain, SignatureTerrain, SuggestionQuery, TermCounts, WalkStep
from atlas.limits import MB
from atlas.rdf.columns import Ids, distinct
from atlas.rdf.terms import RDFS, Term, iri
from atlas.rdf.xsd.values import IRI, STRING, TAGGED

ORDERS = ("rank", "asc", "desc")
LABELS = tuple(
    map(
        iri,
        (
            RDFS + "label",
            "http://www.w3.org/2004/02/skos/core#prefLabel",
            "http://xmlns.com/foaf/0.1/name",
            "http://schema.org/name",
            "https://schema.org/name",
            "http://purl.org/dc/terms/title",
            "http://purl.org/dc/elements/1.1/title",
        ),
    )
)

# A long list is kept while the data stands still, because each key that is typed asks for it again.
_KEEP_FROM_ITEMS, _KEEP_BYTES, _KEEP_LISTS = 2_000, 384 * MB, 16


@dataclass(frozen=True, slots=True)
class ListOptions:
    search: str = ""
    order: str = "rank"
    limit: int = 50
    offset: int = 0


class SuggestionPage(NamedTuple):
    items: list[tuple[Term, str, int]]  # term, label and count
    total: int
    from_signature: bool


class Suggester:
    """Answers /suggest, from the signature where that is ready and enough, or else from the data."""

    def __init__(self, signatures: Signatures) -> None:
        self._signatures = signatures
        self._versions: list[int] = []
        self._lists: dict[SuggestionQuery, tuple[pl.DataFrame, bool]] = {}

    async def suggest(self, source: Source, query: SuggestionQuery, view: ListOptions) -> SuggestionPage:
        versions = await source.versions()
        if versions != self._versions:
            self._versions, self._lists = versions, {}
        lists = self._lists
        listing, from_signature = lists.get(query) or await self._list(source, query, versions)
        if len(listing) >= _KEEP_FROM_ITEMS and query not in lists:
            lists[query] = listing, from_signature
            while (
                len(lists) > _KEEP_LISTS
                or sum(kept.estimated_size() for kept, _ in lists.values()) > _KEEP_BYTES
            ):
                del lists[next(iter(lists))]
        return SuggestionPage(
            *await source.budget.run(lambda: _page(listing, view), len(listing)), from_signature
        )

    async def _list(
        self, source: Source, query: SuggestionQuery, versions: list[int]
    ) -> tuple[pl.DataFrame, bool]:
        data, budget, signature = DataTerrain(source, query.graphs), source.budget, None
        if query.what == "subjects":
            found = await walks.subjects(data, query)
        elif query.what == "objects":
            found = await walks.objects(data, query)
        else:
            if query.suits_signature:
                signature = self._signatures.current(query.graphs, versions)
            found = await walks.types_or_properties(
                SignatureTerrain(signature, budget) if signature else data, query, budget
            )
        listing = await _labelled(data, found, only_iris=query.what == "subjects")
        return listing, signature is not None


async def labels_of(source: Source, ids: Ids, graphs: frozenset[int] | None) -> dict[Term, str]:
    """What to call each of some resources."""
    each = distinct(ids)
    found = TermCounts(each, np.zeros(len(each), np.int64))
    return dict(
        (await _labelled(DataTerrain(source, graphs), found, only_iris=False)).select("term", "label").rows()
    )


async def _labelled(data: DataTerrain, found: TermCounts, only_iris: bool) -> pl.DataFrame:
    """The items with their labels, in alphabetical order.

    The column `words` has all that a search looks at.
    """
    budget = data.source.budget
    lexicon = Lexicon(data.source)
    terms = await lexicon.texts(found.ids)
    items = pl.DataFrame({"id": found.ids, "count": found.counts, "term": terms})
    if only_iris:
        items = await budget.run(lambda: items.filter(terms.str.contains("^<[^<]")), len(items))
    pairs = await data.follow(items["id"].to_numpy(), WalkStep(LABELS))
    label_terms = await lexicon.texts(pairs["far"])

    def work() -> pl.DataFrame:
        item, label = vectors.read(items["term"]), vectors.read(label_terms)
        text, given = pl.col("text"), pl.col("given")
        labels = (
            pl.DataFrame({"id": pairs["near"], "given": label.texts, "tag": label.tags, "kind": label.kinds})
            .filter(label.is_text)
            .sort(
                (pl.col("kind") == int(TAGGED)) & ~pl.col("tag").str.contains("^en(-|$)"),
                pl.col("kind") != int(STRING),
                given,
            )
            .group_by("id")
            .agg(given.first(), all=given.str.join("\n"))
        )
        name = (
            pl.when("is_iri").then(text.str.strip_chars_end("/#").str.replace("^.*[/#:]", "")).otherwise(text)
        )
        return (
            items.with_columns(text=item.texts, is_iri=pl.Series(item.kinds == IRI))
            .with_columns(name=name)
            .join(labels, on="id", how="left")
            .select(
                "term",
                "count",
                label=pl.coalesce(given, "name"),
                words=pl.concat_str("name", "all", separator="\n", ignore_nulls=True).str.to_lowercase(),
            )
            .sort(pl.col("label").str.to_lowercase(), "term")
        )

    return await budget.run(work, len(items) + len(pairs))


def _page(listing: pl.DataFrame, view: ListOptions) -> tuple[list[tuple[Term, str, int]], int]:
    if search := view.search.strip().lower():
        matches = pl.col("words").str.contains(search, literal=True)
        # Only a search that looks like part of an IRI reads namespaces, or "example" would find everything.
        if any(mark in search for mark in ":/#."):
            term = pl.col("term")
            matches |= term.str.starts_with("<") & term.str.to_lowercase().str.contains(search, literal=True)
        listing = listing.filter(matches)
    if view.order == "rank":
        places = (-listing["count"].to_numpy()).argsort(kind="stable")[view.offset : view.offset + view.limit]
        page = listing[places]
    else:
        page = (listing.reverse() if view.order == "desc" else listing).slice(view.offset, view.limit)
    return page.select("term", "label", "count").rows(), len(listing)
