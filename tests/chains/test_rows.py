"""Joins on columns against dictionaries, at sizes on both sides of each change of method."""

from bisect import bisect_left
from collections import Counter, defaultdict

import numpy as np
import pytest

from atlas.engine.rows import Rows, count_pairs, has_match, matching_pairs, paired
from atlas.errors import LimitExceeded
from atlas.limits import Budget
from atlas.rdf.arrays import ascends, places_among, sorting_order
from atlas.rdf.columns import distinct, id_order
from tests.support.memory import as_tuples


def join(left, right, budget):
    shared = [name for name in left.columns if name in right.columns]
    return paired(left, right, *matching_pairs(left, right, shared, budget), left.columns | right.columns)


@pytest.mark.parametrize("seed", range(60))
def test_joins_agree_with_dictionaries(seed):
    random = np.random.default_rng(seed)
    ids = random.integers(0, 1 << 64, random.choice([900, 40_000]), np.uint64)
    ids[:20] = np.arange(20)  # reserved ids all share their leading bits
    on = ["a", "b"][: 1 + seed % 2]

    def side(own):
        size = int(random.choice([0, 30, 1500, 5000]))
        first = random.choice(ids, size, replace=size > len(ids) or random.random() < 0.5)
        columns = {
            "a": np.sort(first) if random.random() < 0.5 else first,
            "b": random.choice(ids[18:22], size),
        }
        return Rows({name: columns[name] for name in on} | {own: np.arange(size, dtype=np.uint64)}, size)

    left, right = side("l"), side("r")
    by_key = defaultdict(list)
    for *key, own in as_tuples(right, [*on, "r"]):
        by_key[tuple(key)].append(own)
    expected = [(*row, other) for row in as_tuples(left, [*on, "l"]) for other in by_key.get(row[:-1], [])]

    assert Counter(as_tuples(join(left, right, Budget()), [*on, "l", "r"])) == Counter(expected)
    assert count_pairs(left, right, on) == len(expected)
    assert has_match(left, right, on, Budget()).tolist() == [key in by_key for key in as_tuples(left, on)]
    assert as_tuples(left.select(on).distinct(), on) == list(dict.fromkeys(as_tuples(left, on)))


@pytest.mark.parametrize("values", [1, 7, 3_000, 150_000])
@pytest.mark.parametrize("bits", [12, 64])
@pytest.mark.parametrize("least", [0, 1])
def test_ids_are_sorted_as_numpy_sorts_them(values, bits, least):
    random = np.random.default_rng(values)
    pool = random.integers(1, 1 << bits, values, np.uint64)
    for ids in (pool, random.choice(pool, 2_000 + values)):
        ids[len(ids) // 2] = least
        assert np.array_equal(distinct(ids), np.unique(ids))
        assert np.array_equal(ids[id_order(ids)], np.sort(ids))
        assert np.array_equal(np.sort(id_order(ids)), np.arange(len(ids)))


@pytest.mark.parametrize("width", [1, 3, 7])
def test_rows_sort_as_tuples_do(width):
    random = np.random.default_rng(width)
    pools = [random.integers(0, 1 << bits, 4000, np.uint64) for bits in (2, 64, 12, 64, 64, 64, 64)]
    rows = np.stack([random.choice(pool, 3000) for pool in pools[:width]], axis=1)
    rows = np.concatenate([rows, rows, rows])
    rows[:, -1] = random.permutation(rows[:, -1])
    assert sorting_order(list(rows.T)).tolist() == sorted(range(len(rows)), key=rows.tolist().__getitem__)


@pytest.mark.parametrize("seed", range(30))
def test_sorted_rows_are_searched_as_tuples_are(seed):
    random = np.random.default_rng(seed)
    pools = [random.integers(0, 1 << 64, random.choice([1, 3, 40, 900]), np.uint64) for _ in range(3)]
    rows, wanted = (
        sorted(zip(*(random.choice(pool, size).tolist() for pool in pools), strict=True))
        for size in random.choice([1, 20, 800], 2)
    )
    columns = [list(np.array(each, np.uint64).T) for each in (rows, wanted)]
    assert places_among(*columns).tolist() == [bisect_left(rows, row) for row in wanted]
    assert ascends(columns[0]) == (len(set(rows)) == len(rows))
    assert ascends([column[::-1] for column in columns[0]]) == (len(rows) == 1)


def test_a_huge_cross_product_is_refused_before_it_is_made():
    column = np.arange(1_000_000, dtype=np.uint64)
    with pytest.raises(LimitExceeded, match=r"1,000,000,000,000 rows .* --max-query-memory is 2 GB"):
        join(Rows({"a": column}, len(column)), Rows({"b": column}, len(column)), Budget())
