"""The locality-preserving hash never puts a smaller value after a larger one."""

import random
from datetime import UTC, datetime, timedelta, timezone
from fractions import Fraction

import pytest

from atlas.rdf.columns import Terms
from atlas.rdf.terms import XSD, literal
from atlas.shards.locality import Locality
from atlas.storage.entries import Index


def unnumbered(texts):
    return Terms.of_pairs(enumerate(texts))


def keys(locality, terms):
    [(index, places, hashed)] = locality.place(unnumbered(terms))
    assert places.tolist() == list(range(len(terms)))
    return index, hashed.tolist()


@pytest.mark.parametrize("domain", [None, (0.0, 100.0), (-1e308, 1e308)])
def test_numbers_of_all_types_keep_their_order(domain):
    chance = random.Random(1)
    numbers = [
        ("0", "integer"),
        ("-0.0", "double"),
        ("9" * 400, "integer"),
        ("+007", "byte"),
        (".5", "decimal"),
    ]
    for _ in range(2000):
        value = chance.choice([-1, 1]) * 10 ** chance.uniform(-25, 25)
        numbers += [(f"{value:e}", "double"), (f"{value:.8f}", "decimal"), (str(int(value)), "integer")]
    numbers.sort(key=lambda number: Fraction(number[0]))
    numbers = [("-INF", "float"), *numbers, ("INF", "double")]
    index, hashed = keys(Locality(domain), [literal(text, XSD + kind) for text, kind in numbers])
    assert index is Index.NUMBER
    assert hashed == sorted(hashed)


def test_a_domain_gives_the_linear_formula():
    _, hashed = keys(
        Locality((0.0, 256.0)), [literal(str(n), XSD + "integer") for n in (-5, 0, 1, 128, 255, 999)]
    )
    assert [key >> 56 for key in hashed] == [0, 0, 1, 128, 255, 255]


def test_everyday_magnitudes_spread_over_many_shards():
    _, hashed = keys(Locality(), [literal(str(int(1.2**n)), XSD + "integer") for n in range(80)])
    assert len({key >> 56 for key in hashed}) > 35


def test_the_keys_around_a_time_hold_that_instant_in_every_zone():
    chance, locality = random.Random(2), Locality()
    for _ in range(200):
        instant = datetime(1600, 1, 1, tzinfo=UTC) + timedelta(days=chance.uniform(0, 200_000))
        zones = [timezone(timedelta(hours=hours)) for hours in (-14, 0, 14)]
        terms = [literal(instant.astimezone(zone).isoformat(), XSD + "dateTime") for zone in zones]
        index, hashed = keys(locality, terms)
        assert index is Index.TIME
        assert hashed == sorted(hashed)
        for term in terms:
            _, low, high = locality.around(term)
            assert low <= hashed[0] and hashed[-1] <= high


def test_terms_with_no_order_are_left_to_sha1():
    terms = [literal("n/a", XSD + "integer"), literal("NaN", XSD + "double"), literal("7"), "<urn:7>"]
    assert Locality().place(unnumbered(terms)) == []


def test_stored_keys_never_change():
    terms = [literal("16", XSD + "integer"), literal("-2.5", XSD + "decimal")]
    assert keys(Locality(), terms)[1] == [0xA800000000000000, 0x5D80000000000000]
    assert keys(Locality(), [literal("2020-01-01", XSD + "date")])[1] == [1 << 63]


@pytest.mark.parametrize("domain", [None, (0.0, 100.0)])
def test_a_term_has_one_key_alone_and_in_a_crowd(domain):
    chance, locality = random.Random(2), Locality(domain)
    forms = [
        "INF",
        "-INF",
        "+INF",
        "NaN",
        "",
        " 7\t",
        "7.",
        ".7",
        "+07",
        "1e999",
        "-1e-999",
        "-0",
        "٣",
        "7\n8",
    ]
    forms += [
        f"{chance.randrange(10**30)}.{chance.randrange(10**30)}e-{chance.randrange(60)}" for _ in range(300)
    ]
    forms += [
        "2020-02-30",
        "-12345-01-01Z",
        "2020-01-01T24:00:00.5+14:00",
        "9" * 90 + "-01-01",
        "2020-01-01T10",
    ]
    kinds = ["double", "integer", "decimal", "date", "dateTime", "string", "gYear"]
    terms = [literal(form, XSD + kind) for form in forms for kind in kinds] + ["<urn:7>", "_:7", '"7"@en']
    crowd = {
        terms[place]: (index, key)
        for index, places, keys in locality.place(unnumbered(terms))
        for place, key in zip(places.tolist(), keys.tolist(), strict=True)
    }
    alone = {
        term: (index, keys.item()) for term in terms for index, _, keys in locality.place(unnumbered([term]))
    }
    assert alone == crowd
    assert {index for index, _ in crowd.values()} == {Index.NUMBER, Index.TIME}
