"""Lines of N-Quads to columns of ids. Each distinct term is looked at, and hashed, once a chunk."""

from __future__ import annotations

import re
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeAlias

import numpy as np
import polars as pl

from atlas.limits import KB
from atlas.rdf.columns import DEFAULT_GRAPH, Ids, Quads, Terms, term_ids
from atlas.rdf.reading import checking
from atlas.rdf.terms import TRIPLE_OPENING, XSD_STRING, Term, map_blanks, term_id

MIN_COLUMNAR_SIZE = 64 * KB  # below this, the fixed cost of Polars calls outweighs their speed

# The distinct texts of a column, and each row's place among them.
Coded: TypeAlias = tuple[pl.Series, np.ndarray]
Rename: TypeAlias = Callable[[Term], Term]

_STRING_TYPE = f"^^<{XSD_STRING}>"
_GRAPH = r'[ \t]([<_][^ \t"]*)$'
_ENDS_IN_GRAPH = re.compile(_GRAPH)


def gathered(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Joins small chunks, since each one has a fixed cost."""
    waiting, size = [], 0
    for chunk in chunks:
        waiting.append(chunk)
        size += len(chunk)
        if size >= checking.CHUNK_SIZE // 2:
            yield b"".join(waiting)
            waiting, size = [], 0
    if size:
        yield b"".join(waiting)


def read_ahead(chunks: Iterator[bytes]) -> Generator[bytes]:
    """In a long document, another thread makes each chunk ready while the one before is tabulated."""
    chunk = next(chunks, None)
    if chunk is not None and len(chunk) < checking.CHUNK_SIZE // 2:
        yield chunk
        yield from chunks
        return
    with ThreadPoolExecutor(1, "atlas-parse") as thread:
        while chunk is not None:
            following = thread.submit(next, chunks, None)
            yield chunk
            chunk = following.result()


def tabulate(chunk: bytes, rename: Rename) -> Quads:
    """Checked N-Quads as columns of ids. `rename` gives each blank node its stored name."""
    if len(chunk) < MIN_COLUMNAR_SIZE:
        return _row_by_row(chunk, rename)
    return from_parts(*cut(pl.read_lines(chunk).to_series(), " "), rename)


def cut(lines: pl.Series, separator: str) -> tuple[Coded, Coded, Coded]:
    """Subjects, predicates and the rest of each line."""
    parts = lines.str.splitn(separator, 3).struct.unnest()
    coded = parts.select(
        pl.col(name).fill_null("").cast(pl.Categorical(pl.Categories.random())) for name in parts.columns
    )
    subjects, predicates, endings = map(_dictionary, coded)
    return subjects, predicates, endings


def from_parts(subjects: Coded, predicates: Coded, endings: Coded, rename: Rename) -> Quads:
    """Columns of ids from what `cut` gave for valid lines."""
    objects, graphs = _objects_and_graphs(endings[0])
    columns = subjects, predicates, (objects, endings[1]), (graphs, endings[1])
    (s, p, o, g), terms = zip(*[_ids(*column, rename) for column in columns], strict=True)
    return Quads(s, p, o, g, Terms.merge(terms))


def _dictionary(column: pl.Series) -> Coded:
    codes = column.to_physical().to_numpy()
    examples = np.zeros(codes.max() + 1, np.uint32)
    examples[codes] = np.arange(len(codes))
    return column.gather(examples).cast(pl.String), codes


def _objects_and_graphs(endings: pl.Series) -> tuple[pl.Series, pl.Series]:
    objects = endings.str.strip_chars_end(" \t").str.strip_suffix(".").str.strip_chars_end(" \t")
    if objects.str.contains(_GRAPH).any():
        graphs = objects.str.extract(_GRAPH)
        objects = objects.str.strip_suffix(graphs.fill_null("")).str.strip_chars_end(" \t")
    else:
        graphs = objects.clear(len(objects))
    objects = objects.str.strip_suffix(_STRING_TYPE)
    capitals = objects.str.contains(r'"@[a-z0-9-]*[A-Z][A-Za-z0-9-]*$').arg_true()
    if len(capitals):
        objects = objects.scatter(capitals, list(map(_lowered, objects.gather(capitals).to_list())))
    return objects, graphs


def _lowered(literal: Term) -> Term:
    text, _, language = literal.rpartition("@")
    return f"{text}@{language.lower()}"


def _ids(texts: pl.Series, codes: np.ndarray, rename: Rename) -> tuple[Ids, Terms]:
    """The id of `texts[code]` for each code, and the terms used. Null is the default graph."""
    used = np.zeros(len(texts), np.bool_)
    used[codes] = True
    used &= texts.is_not_null().to_numpy()
    may_be_blank = texts.str.starts_with("_") | texts.str.starts_with(TRIPLE_OPENING)
    blank = np.flatnonzero(used & may_be_blank.fill_null(False).to_numpy())
    if len(blank):
        # Random labels are named by the order in which they come, and the order of codes may vary.
        first = np.full(len(texts), len(codes))
        np.minimum.at(first, codes, np.arange(len(codes)))
        blank = blank[first[blank].argsort()]
        texts = texts.clone().scatter(
            blank, [map_blanks(each, rename) for each in texts.gather(blank).to_list()]
        )
    texts = texts.filter(used)
    ids = np.full(len(used), DEFAULT_GRAPH, np.uint64)
    ids[used] = term_ids(texts)
    return ids[codes], Terms.sorted(ids[used], texts)


def _row_by_row(chunk: bytes, rename: Rename) -> Quads:
    ids: dict[Term, int] = {"": DEFAULT_GRAPH}
    pairs, cells = [], []
    for line in chunk.decode().split("\n")[:-1]:
        subject, predicate, rest = line[:-2].split(" ", 2)
        graph = _ENDS_IN_GRAPH.match(rest, max(0, rest.rfind(" ")))
        for term in (subject, predicate, *((rest[: graph.start()], graph[1]) if graph else (rest, ""))):
            if term not in ids:
                text = map_blanks(term, rename) if term.startswith(("_", TRIPLE_OPENING)) else term
                ids[term] = term_id(text)
                pairs.append((ids[term], text))
            cells.append(ids[term])
    s, p, o, g = np.array(cells, np.uint64).reshape(-1, 4).T
    return Quads(s, p, o, g, Terms.of_pairs(pairs))
