"""Staged documents as sets of text, and comparison up to blank node names."""

import pyoxigraph as ox

from atlas.rdf.reading import ReadOptions, stage


def rows(document):
    """(s, p, o, g) for each statement; g is None in the default graph."""
    found = []
    for batch in document.batches():
        found += zip(*(batch.terms.lookup(ids) for ids in (batch.s, batch.p, batch.o, batch.g)), strict=True)
    return found


def read(source, format=None, **options):
    with stage(
        source.encode() if isinstance(source, str) else source, ReadOptions(format, **options)
    ) as document:
        return set(rows(document))


def canonical(statements):
    """From text tuples or pyoxigraph's quads. Its Dataset, unlike its Store, keeps literals as written."""
    lines = [" ".join(filter(None, each)) if isinstance(each, tuple) else str(each) for each in statements]
    dataset = ox.Dataset(ox.parse("".join(line + " .\n" for line in lines), ox.RdfFormat.N_QUADS))
    dataset.canonicalize(ox.CanonicalizationAlgorithm.UNSTABLE)
    return set(map(str, dataset))
