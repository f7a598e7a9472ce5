import contextlib
import random

import numpy as np
import polars as pl
import pytest

from atlas.overlay.codec import Malformed, decode, encode


def carried(body):
    return decode(bytearray(b"".join(encode(body))))


def test_plain_values_arrive_as_sent():
    body = {"text": "żółw🐢\ud800", 7: [None, True, 2**64 - 1, -1.5, b"\0"], b"key": {}}
    assert carried(body) == body
    assert carried((np.uint64(2**63), np.bool_(True), (1, 2))) == [2**63, True, [1, 2]]


@pytest.mark.parametrize(
    "array",
    [
        np.arange(7, dtype=np.uint8),
        np.arange(24, dtype=np.uint64).reshape(4, 6)[1:, ::2],
        np.arange(6, dtype=">u8").reshape(2, 3).T,
        np.empty((7, 0), np.uint64),
        np.array([True, False, True]),
        np.array([np.inf, -0.0]),
        np.array(5),
    ],
    ids=lambda array: f"{array.dtype}{array.shape}",
)
def test_arrays_keep_type_and_shape_and_are_aligned(array):
    for copy in carried(["odd length", array, array])[1:]:
        np.testing.assert_array_equal(copy, array, strict=True)
        assert copy.flags.aligned


@pytest.mark.parametrize("length", [0, 3, 5000])
def test_texts_keep_their_name_and_nulls(length):
    texts = pl.Series("terms", [f"żółw {n}" if n % 3 else None for n in range(length)], dtype=pl.String)
    copy = carried(texts)
    assert (copy.name, copy.dtype, copy.to_list()) == ("terms", pl.String, texts.to_list())


def test_a_slice_of_texts_does_not_bring_the_rest():
    texts = pl.Series([f"<http://example.org/a/long/name/{n}>" for n in range(100_000)])
    assert sum(map(len, encode(texts[:1000]))) < 100_000


@pytest.mark.parametrize("value", [object(), {1}, np.array([{}])])
def test_objects_are_never_sent(value):
    with pytest.raises(TypeError):
        encode(value)


def test_damaged_bytes_raise_only_malformed():
    chance = random.Random(1)
    whole = b"".join(encode({"ids": np.arange(4), "texts": pl.Series(["a", "b"]), "more": [1, "two"]}))
    for length in range(len(whole)):
        with pytest.raises(Malformed):
            decode(bytearray(whole[:length]))
    for _ in range(2000):
        damaged = bytearray(whole)
        damaged[chance.randrange(len(whole))] = chance.randrange(256)
        with contextlib.suppress(Malformed):
            decode(damaged)
