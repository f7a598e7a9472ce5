"""A grammar fuzzer for all four languages: `python -m tests.support.fuzzing --seconds 120`.

It writes sentences of a grammar, damages some, then compiles and runs them on a few statements in
memory. Each must give an answer or a clear refusal. It runs with no fetcher, so it asks no server.
"""

import argparse
import asyncio
import math
import random
import re
import time
import traceback
from collections import Counter, defaultdict
from itertools import count

from lark.lexer import PatternStr

from atlas.algebra.functions import BUILT_INS
from atlas.algebra.query import Select
from atlas.engine.answer import answer
from atlas.engine.inference import Reasoner
from atlas.engine.updates import run_update
from atlas.errors import AtlasError, DeadlineExceeded
from atlas.languages import parse_query, parse_update
from atlas.languages.parsing import Grammar
from atlas.limits import MB, Budget
from atlas.rdf import formats
from atlas.rdf.answers import Statements
from atlas.rdf.terms import RDF, RDF_TYPE, RDFS, XSD
from atlas.rdf.writing import write
from tests.support.memory import MemorySource

TARGETS = {
    "sparql-query": ("sparql", "query"),
    "sparql-update": ("sparql", "update"),
    "tpql": ("tpql", "query"),
    "rql": ("rql", "query"),
    "rul": ("rul", "update"),
}

A, B, P, Q, C, D = (f"<urn:x#{name}>" for name in "abpqCD")
DATA = [
    *[
        (A, P, B),
        (B, P, A),
        (A, Q, "_:n"),
        (A, RDF_TYPE, C),
        (B, RDF_TYPE, D),
        (A, P, B, A),
        (B, Q, '"k"', B),
    ],
    *[(C, f"<{RDFS}subClassOf>", D), (Q, f"<{RDFS}subPropertyOf>", P), (P, f"<{RDFS}domain>", C)],
    *[(A, Q, f'"7"^^<{XSD}integer>'), (B, Q, f'"n/a"^^<{XSD}integer>'), (B, P, '"k"@en')],
    (B, Q, f'"2007-04-30T12:00:00Z"^^<{XSD}dateTime>'),
]

# A terminal that is a pattern is written as one of these that it matches.
WORDS = [
    *"""?x ?y ?z ?x ?y $z ?é X Y Z X Y p q C D $C @P _:n _:m a true FALSE @en @en-GB @x
    0 1 2 7 007 1.5 .5 1e3 1e999 -1 +2 -0.0 99999999999999999999999 < <= = != >= > ≤ ≠ ^ ∧ ∨
    "" "k" 'k' "*k*" "(" "[a-" "i" "$1" "\\u00e9\\n" '''k''' "2007-04-30T24:00:00Z" "-7" "NaN"
    xsd:integer xsd:double xsd:dateTime xsd:boolean rdf:type rdfs:subClassOf rdfs:label
    <urn:x#a> <urn:x#b> <urn:x#p> <urn:x#q> <urn:x#p> <urn:x#C> <> <../r> rdf:
    &urn:x#a &urn:x#b &urn:x#p &<urn:x#C> &r 2007-04-30 2007-04-30T12:00:00Z
    COUNT SUM MIN MAX AVG SAMPLE GROUP_CONCAT""".split(),  # noqa: SIM905
    f"<{RDF}nil>",
]
RQL_WORDS = "Resource Class Property subClassOf superPropertyOf domain range typeOf count max avg seq"
NOISE = [*"{}()[]<>\"'\\#?$@&:;,.*^|“\0\n\u2028🐢", '"""', "\\u", "\\UFFFFFFFF", "%", "_:", "9" * 5000]
MAX_TOKENS = 60


# Few sentences of a grammar mean anything, so half the texts are these with parts of them replaced.
SAMPLES = {
    "sparql-query": [
        "SELECT ?x ( SUM ( ?z ) AS ?n ) { ?x <urn:x#p> + ?y OPTIONAL { ?y ?p ?z FILTER ( ?z > 1 ) } }"
        " GROUP BY ?x ORDER BY ?n LIMIT 2",
        'SELECT * { ?x ?y ?z BIND ( REPLACE ( STR ( ?z ) , "k" , "$1" ) AS ?n ) FILTER ( ?z * 2 != ?x ) }',
        "CONSTRUCT { ?x ?y [ a ?z ] } { GRAPH ?g { ?x ?y ?z } MINUS { ?x a ?y } VALUES ?z { 1 UNDEF } }",
    ],
    "sparql-update": [
        "WITH <urn:x#a> DELETE { ?x ?y ?z } INSERT { GRAPH ?z { ?z ?y [ ] } } WHERE { ?x ?y ?z }",
        'INSERT DATA { <urn:x#a> <urn:x#p> 1 , "k" @en } ; MOVE <urn:x#a> TO DEFAULT',
        "DELETE WHERE { ?x a ?y } ; LOAD SILENT <urn:x#b> ; CLEAR NAMED",
    ],
    "tpql": [
        '?x , ?y : ( ?x , <urn:x#q> , ?y ) AND ( ?y >= 1 ) OR ( ?x , ?z , ?y ) AND ( ?y LIKE "*k*" )',
        "?x : ( ?x , a , ?y ) AND ( ?x , <urn:x#p> , ?z ) AND ( ?z != ?x ) AND ( ?x = <urn:x#a> )",
    ],
    "rql": [
        'select X , Z from D { X } . p { Y } , { Y ; C } q { Z } where Z >= 1 and not X like "*k*"',
        "select $C , @P from { X ; $C } @P { Y } where $C <= D and X in ( select Z from { Z } p { Y } )",
        "select X from { X } q { Y } where Y = max ( select Z from { X } q { Z } ) or X = &urn:x#a",
        "select * from C { X } where forall Y in ( select Z from { X } p { Z } ) such that Y != X",
        "( subClassOf ( D ) union domain ( p ) ) minus ( select $C from { $C } p { $D } )",
    ],
    "rul": [
        "insert C ( X ) , q ( X , 1 ) from { X } p { Y } where Y != &urn:x#a",
        "delete @P ( X , Y ) , Resource ( &urn:x#b ) from { X } @P { Y } where X = &urn:x#a",
        "replace q ( &urn:x#a , 7 <- 2 ) , C <- D ( X ) , C ( X <- &r ) from C { X }",
    ],
}


class Sentences:
    def __init__(self, language, start):
        parser = Grammar(language, [start]).load()
        self.rules = defaultdict(list)
        for rule in parser.rules:
            self.rules[rule.origin.name].append([symbol.name for symbol in rule.expansion])
        self.spellings = {each.name: self._spellings(each) for each in parser.terminals}
        self.shortest = defaultdict(lambda: math.inf, dict.fromkeys(self.spellings, 1))
        for _ in self.rules:
            for name, expansions in self.rules.items():
                self.shortest[name] = min(map(self._length, expansions))

    @staticmethod
    def _spellings(terminal):
        if isinstance(terminal.pattern, PatternStr):
            return [terminal.pattern.value]
        if terminal.name == "BUILT_IN":
            return list(BUILT_INS)
        if terminal.name == "NAME":
            return [*"XYZpqCD" * 4, *RQL_WORDS.split()]
        pattern = re.compile(terminal.pattern.to_regexp())
        keyword = terminal.name.strip("_").removesuffix("_WORD")
        return [word for word in WORDS if pattern.fullmatch(word)] or [keyword]

    def _length(self, expansion):
        return sum(self.shortest[symbol] for symbol in expansion)

    def vary(self, sample, chance):
        """Other words of the same kinds, or a short phrase of any rule, in a few places."""
        tokens = sample.split()
        for at in chance.sample(range(len(tokens)), chance.randint(1, 4)):
            kinds = [words for words in self.spellings.values() if tokens[at] in words]
            if chance.random() < 0.15:
                tokens[at] = " ".join(self.write(chance, chance.choice(list(self.rules)), 6))
            elif kinds:
                tokens[at] = chance.choice(chance.choice(kinds))
        return tokens

    def write(self, chance, rule, room):
        tokens, waiting, thrift = [], [rule], chance.uniform(0.3, 0.8)
        while waiting:
            symbol = waiting.pop()
            if symbol in self.spellings:
                tokens.append(chance.choice(self.spellings[symbol]))
                continue
            expansions = self.rules[symbol]
            if len(tokens) + len(waiting) > room or symbol == "prologue":
                expansion = min(expansions, key=self._length)
            else:  # short ones oftener, or every sentence would be spent on its first clause
                (expansion,) = chance.choices(expansions, [thrift ** len(each) for each in expansions])
            waiting += reversed(expansion)
        return tokens


def damaged(tokens, chance):
    text = " ".join(tokens)
    for _ in range(chance.choice((0, 0, 0, 1, 1, 3))):
        start = chance.randint(0, len(text))
        end = chance.choice((start, start + 1, start + 8, len(text)))
        text = text[:start] + chance.choice(["", *tokens[:20], chance.choice(NOISE)]) + text[end:]
    return text


async def run(text, language, start, rdfs):
    source = MemorySource(DATA, Budget(5, 64 * MB))
    if start == "update":
        await run_update(await Reasoner().expand(parse_update(text, language), source, rdfs), source, source)
        return
    query = await Reasoner().expand(parse_query(text, language), source, rdfs)
    found = await answer(query, source)
    b"".join(write(found, formats.N_TRIPLES if isinstance(found, Statements) else formats.JSON))
    assert not isinstance(query.form, Select) or tuple(found.columns) == query.form.variables


async def fuzz(target, seeds):
    """How many texts were answered and how many refused, and each crash with its text."""
    language, start = TARGETS[target]
    sentences, outcomes, crashes = Sentences(language, start), Counter(), {}
    for seed in seeds:
        chance = random.Random(seed)
        if seed % 2:
            tokens = sentences.vary(chance.choice(SAMPLES[target]), chance)
        else:
            tokens = sentences.write(chance, start, chance.randint(5, MAX_TOKENS))
        text = damaged(tokens, chance)
        try:
            await run(text, language, start, rdfs=chance.random() < 0.2)
            outcomes["answered"] += 1
        except Exception as error:
            clear = isinstance(error, AtlasError) and (
                error.status < 500 or isinstance(error, DeadlineExceeded)
            )
            outcomes["refused" if clear else "crashed"] += 1
            if not clear:
                place = traceback.format_tb(error.__traceback__)[-1]
                crashes.setdefault(place, f"seed {seed}: {text[:500]!r}\n{place}{error!r:.300}")
    return outcomes, list(crashes.values())


def seeds_for(seconds, first):
    end = time.monotonic() + seconds
    for seed in count(first):
        if time.monotonic() > end:
            return
        yield seed


def main():
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--seconds", type=float, default=120, help="for each target")
    options.add_argument("--seed", type=int, default=0, help="the first")
    options.add_argument("--target", action="append", choices=TARGETS)
    chosen = options.parse_args()
    failed = False
    for target in chosen.target or TARGETS:
        outcomes, crashes = asyncio.run(fuzz(target, seeds_for(chosen.seconds, chosen.seed)))
        print(f"{target}: {dict(outcomes)}", *crashes, sep="\n", flush=True)
        failed |= bool(crashes)
    raise SystemExit(failed)


if __name__ == "__main__":
    main()
