"""Sketches and parcels against sets of rows."""

import numpy as np
import pytest

from atlas.rdf.columns import Quads, Terms, locate
from atlas.shards import parcels as cutting
from atlas.shards.differences import lacking, sketch
from atlas.shards.keys import KeyScheme
from atlas.shards.settings import NetworkSettings
from atlas.storage.entries import REMOVED, Batch, Claims, mentioned_ids
from atlas.storage.store import Store
from atlas.storage.transaction import Change

SCHEME = KeyScheme(NetworkSettings(shard_bits=2, keys=7))


def batch(numbers, stamp):
    quads = Quads.of((f"<urn:s{n // 3}>", f"<urn:p{n % 7}>", f'"{"x" * (n % 50)}{n}"') for n in numbers)
    return SCHEME.index(Claims.of(quads, stamp=stamp))


def rows(*batches):
    return sorted(
        (index, *row) for b in batches for index, part in b.entries.items() for row in part.T.tolist()
    )


@pytest.fixture
def stores(tmp_path):
    pair = [Store(tmp_path / name, 2, sync=False) for name in ("ahead", "behind")]
    yield pair
    for store in pair:
        store.close()


def test_a_copy_that_missed_a_few_writes_is_sent_little_and_ends_identical(stores):
    ahead, behind = stores
    common = batch(range(5000), 2)
    missed = [
        batch([5000], 4),
        batch([17], 6 | REMOVED),
        batch([18], 8),
        Batch({}, Terms.of(["<urn:unused>"])),
    ]
    behind.commit([Change(common)])
    ahead.commit([Change(part) for part in (common, *missed)])
    with ahead.snapshot() as source, behind.snapshot() as taker:
        sent = [lacking(source, shard, sketch(taker, shard, len(common) // 4), 10_000) for shard in range(4)]
        assert lacking(source, 0, np.zeros(8, np.uint64), 100) is None
    assert sum(map(len, sent)) < len(common) / 20
    behind.commit([Change(part) for part in sent])
    with ahead.snapshot() as source, behind.snapshot() as taker:
        assert source.digests().tolist() == taker.digests().tolist()


@pytest.mark.parametrize(("most_entries", "most_bytes"), [(100, 10**6), (10**6, 2000), (37, 300)])
def test_parcels_are_bounded_and_each_has_the_texts_of_its_entries(monkeypatch, most_entries, most_bytes):
    monkeypatch.setattr(cutting, "PARCEL_ENTRIES", most_entries)
    monkeypatch.setattr(cutting, "PARCEL_TEXT_BYTES", most_bytes)
    whole = batch(range(200), 2)
    entries = cutting.parcels(whole, [0, 3], [3], 2)
    terms = cutting.parcels(Batch({}, whole.terms), [0, 3], [], 2)

    assert rows(*entries) == rows(whole.select([0, 3], 2))
    own = whole.terms.ids[np.isin(SCHEME.shards(whole.terms.ids), [0, 3])]
    assert [identifier for parcel in terms for identifier in parcel.terms.ids] == own.tolist()
    for parcel in (*entries, *terms):
        assert max(len(parcel), len(parcel.terms) * (not parcel.entries)) <= most_entries
        assert sum(len(text) for text in parcel.terms.texts) <= most_bytes
        named = mentioned_ids(list(parcel.entries.values()))
        assert locate(named[(named > 0) & (SCHEME.shards(named) != 3)], parcel.terms.ids)[1].all()
