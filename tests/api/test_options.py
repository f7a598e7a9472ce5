"""Percent-decoding, judged by the standard library's."""

import random
from urllib.parse import unquote_plus

import pytest

from atlas.errors import BadInput
from atlas.server.api.options import Options

PIECES = [
    "a",
    "+",
    "%",
    "%2",
    "%20",
    "%2B",
    "%5C",
    "%5Cn",
    "\\",
    "\\x41",
    "%C3%A9",
    "%c3",
    "%FF",
    "é",
    "%0A",
    "%25",
]


def test_a_parameter_is_decoded_as_urllib_does():
    chance = random.Random(0)
    for _ in range(3_000):
        text = "".join(chance.choices(PIECES, k=chance.randint(1, 5)))
        try:
            expected = unquote_plus(text, errors="strict")
        except UnicodeError:
            with pytest.raises(BadInput, match="percent-encoded"):
                Options("q=" + text)
        else:
            assert Options("q=" + text).required("q") == expected
