"""Search against brute force, on seeded random texts, through inserts, removals and the loss of a node."""

import math
import random
import re
import unicodedata

import pytest
import Stemmer

from atlas.engine.answer import answer
from atlas.engine.search import index
from atlas.languages.sparql import parse_query
from atlas.limits import Budget
from atlas.rdf.terms import literal, split_literal
from tests.support.nodes import network
from tests.support.stores import NetworkStore

WORDS = [
    "run",
    "Runs",
    "running",
    "café",
    "CAFE",
    "cafés",
    "Häuser",
    "Haus",
    "cat",
    "cats",
    "catalogue",
    "dog",
    "dogs",
    "42",
    "naïve",
    "東",
    "京",
    "都",
]
LANGUAGES = [None, None, "en", "en-GB", "de", "fr", "ja", "en--ltr"]
PREFIX = "PREFIX text: <http://jena.apache.org/text#> "


def bare(word):
    return "".join(each for each in unicodedata.normalize("NFD", word) if not unicodedata.combining(each))


def words_of(text):
    return re.findall("[東京都]|[^\\W東京都]+", text.lower())


def frequency(phrase, is_prefix, term):
    text, _, tag = split_literal(term)
    stem = Stemmer.Stemmer(tag[:2]).stemWord if tag and tag != "ja" else str
    words = words_of(text)

    def fits(word, wanted, is_last):
        if is_prefix and is_last:
            return bare(word).startswith(bare(wanted))
        return bare(word) == bare(wanted) or bare(stem(word)) == bare(stem(wanted))

    return sum(
        all(fits(words[start + at], wanted, at == len(phrase) - 1) for at, wanted in enumerate(phrase))
        for start in range(len(words) - len(phrase) + 1)
    )


def random_search(chance, depth=2):
    """A search's text, its test of a literal, and the phrases that add to a score."""
    if not depth or chance.random() < 0.3:
        words, is_prefix = chance.choices(WORDS, k=chance.choice([1, 1, 2])), chance.random() < 0.2
        words[-1] = words[-1][:3] if is_prefix else words[-1]
        phrase = words_of(" ".join(words))
        text = (f'"{" ".join(words)}"' if len(words) > 1 else words[0]) + "*" * is_prefix
        return text, lambda term: frequency(phrase, is_prefix, term) > 0, [(phrase, is_prefix)]
    (one, first, ours), (other, second, theirs) = (random_search(chance, depth - 1) for _ in range(2))
    sign = chance.choice(["", "OR", "AND", "NOT", "AND NOT"])
    tests = {
        "AND": lambda term: first(term) and second(term),
        "NOT": lambda term: first(term) and not second(term),
    }
    test = tests.get(sign[-3:], lambda term: first(term) or second(term))
    return f"({one} {sign} {other})", test, ours if "NOT" in sign else ours + theirs


def random_statement(chance):
    text = chance.choice([" ", ", ", "\n", '" ']).join(chance.choices(WORDS, k=chance.randrange(6)))
    value = chance.choice(
        [literal(text, language=chance.choice(LANGUAGES))] * 8 + [literal(text, "urn:t"), "<urn:cat>"]
    )
    return (
        f"<urn:s{chance.randrange(25)}>",
        f"<urn:p{chance.randrange(2)}>",
        value,
        chance.choice([None, "<urn:g>"]),
    )


def score(term, phrases, strings):
    def length(each):
        return len(words_of(split_literal(each).lexical))

    total, mean = 0, sum(map(length, strings)) / len(strings)
    for phrase in phrases:
        having, count = sum(frequency(*phrase, each) > 0 for each in strings), frequency(*phrase, term)
        rarity = math.log(1 + (len(strings) - having + 0.5) / (having + 0.5))
        total += rarity * count / (count + 1.2 * (0.25 + 0.75 * length(term) / mean))
    return total


async def check(chance, nodes, held, at=None):
    async def rows(node, pattern):
        budget = Budget(60)
        if at:
            node.engine.read_at(budget, at)
        found = await answer(parse_query(f"{PREFIX} SELECT * {{ {pattern} }}"), node.engine.source(budget))
        return list(zip(*(column.to_list() for column in found.columns.values()), strict=True))

    text, matches, phrases = random_search(chance)
    strings = {value for _, _, value, _ in held if value[-1] != ">"}
    graph, only = chance.choice([None, "<urn:g>"]), chance.choice(["", "<urn:p0>"])
    wanted = {(s, o) for s, p, o, g in held if o in strings and g == graph and only in ("", p) and matches(o)}

    def pattern(outputs, limit=""):
        return (
            f"{f'GRAPH {graph}' if graph else ''} {{ {outputs} text:query ({only} {literal(text)} {limit}) }}"
        )

    found, *others = [await rows(node, pattern("(?s ?score ?text)")) for node in nodes]
    assert sorted((s, o) for s, _, o in found) == sorted(wanted), text
    assert all(other == found for other in others)
    scores = [float(split_literal(each).lexical) for _, each, _ in found]
    assert scores == sorted(scores, reverse=True)
    if len({bare(word) for phrase, _ in phrases for word in phrase} & {"cafe", "cafes"}) == 0 and found:
        assert scores[0] == pytest.approx(score(found[0][2], phrases, strings), rel=1e-5), text
    assert await rows(nodes[-1], pattern("?s", 3)) == list(dict.fromkeys((s,) for s, _, _ in found))[:3]


@pytest.mark.parametrize("size", [1, 4])
async def test_search_agrees_with_brute_force(tmp_path, monkeypatch, size):
    monkeypatch.setattr(index, "_SMALL_PART", 20)  # so that parts are merged, and lose their dead
    monkeypatch.setattr(index, "_MAX_SMALL_PARTS", 2)
    chance, held, history = random.Random(size), set(), []
    async with network(tmp_path, size) as started:
        nodes = list(started)
        for turn in range(14):
            if turn == 9 and size > 1:
                await nodes.pop(1).stop()
            kept = chance.sample(sorted(held, key=str), len(held) * chance.choice([1, 9]) // 10)
            held = {*kept, *(random_statement(chance) for _ in range(chance.choice([3, 10, 250])))}
            store = NetworkStore(nodes)
            await store.hold(held)
            history.append((held, await store.source().version()))
            assert turn or not any(node.engine.text_index.size for node in nodes)
            for _ in range(2):
                await check(chance, nodes, held)
            await check(chance, nodes, *chance.choice(history))
