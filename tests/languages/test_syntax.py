"""Errors, limits and detection. None of this needs stored data."""

import random

import pytest

from atlas.algebra.query import STORED_DATASET, Distinct
from atlas.algebra.schema import SchemaQuery, SchemaUpdate
from atlas.errors import BadInput, BadQuery, LimitExceeded
from atlas.languages import parse_query, parse_update
from atlas.languages.terms import resolve
from tests.languages import test_rql, test_rul, test_tpql
from tests.languages.stores import PROLOGUE, USING

BAD_QUERIES = {
    "?s : (?s, a, “x”)": "line 1, column 14: “ is a curly quote",
    "select S from {S}name{N}\r\n where N = ‘x’": "line 2, column 12: ‘ is a curly quote",
    'select S from {S}name{N} where N = "x': "column 36: the string that starts here has no closing",
    "?s : (?s, a, ?o": "column 16: expected ')', but the text ends",
    "?s : (?s a, ?o)": "column 10: expected a comparison such as <=, ',' or LIKE, but found 'a'",
    "s : (?s, a, ?o)": "column 1:",
    "?s : (?s, g:p, ?o)": "column 11: the prefix 'g:' is not declared",
    "?s : (?s, a, ?o) OR (?x, a, ?o)": "the answer variable ?s is in no pattern",
    "?s : (?s, a, ?o) AND (?n > 1)": "column 23: ?n is constrained, but is in no pattern",
    '?o : ("s", a, ?o)': "column 7: a subject is a variable or an IRI",
    r'?s : (?s, a, "\q")': r"\q is not an escape",
    r'?s : (?s, a, "\uD800")': "is not a Unicode character",
    '?s : (?s, a, "\ud800")': "column 15: U+D800 is not a character",
    "?s : (?s, a, <http://[>)": "is not an IRI",
    "select S form Service{S}": "FROM, IN, INTERSECT, LIKE, MINUS, NOT, OR or the like, but found 'form'",
    "select S from Service{S} order by S": "but found 'order'",
    "select from Service{S}": "but found",
    "select S from g:Service{S}": "column 15: the prefix 'g:' is not declared; end with: using namespace g=",
    "select $C from Service{S}": "column 8: the variable $C is not bound",
    "select S from {S}$C{Y}": "column 18: a property belongs here",
    "select count(S) from Service{S}": "column 8: count wraps a whole query",
    "select * from Service": "nothing to select",
    "size(Service)": "there is no function size",
    "domain^(p)": "domain takes no ^",
    "domain(p, q)": "takes one argument, not 2",
    "nca(A)": "nca takes two arguments, not 1",
    "subClassOf^(A, 2)": "subClassOf^ takes one argument, not 2",
    "subClassOf(A, -1)": "column 15: a depth is a whole number",
    "bag(1, 2)[0.5]": "column 11: a position is a whole number",
    "bag(1, seq(2, 3))": "column 8: this query has 2 columns, where 1 must be",
    "max(select X, Y from {X}p{Y})": "column 5: this query has 2 columns, where 1 must be",
    "(select X from C{X}) union (select X, Y from {X}p{Y})": "column 29: this query has 2 columns",
    "seq(&a, &b, &c) in p": "has 2 columns, where 3",
    "select X from C{X} where (select Y from D{Y})": "a query is not a condition",
    "select X from C{X} where X = seq(X, X)": "has 2 columns",
    "select X from {X}p{D} where D < 2007-02-29": "column 33: 2007-02-29 is not in the calendar",
    "SELECT ?s WHERE { ?s ?p }": "column 25:",
    "SELECT * WHERE { ?s ?p }": "column 24:",
    "SELEKT ?s WHERE { ?s ?p ?o }": "SELECT",
    "": "the query is empty",
    "insert Cluster(&m9)": "this is an update",
    "INSERT DATA { <a> <b> <c> }": "this is an update",
}
BAD_UPDATES = {
    "insert cores(&m9, 32": "column 21: expected ')', ',' or '<-', but the text ends",
    "insert cores(&a, 1, 2)": "column 21: a class takes one argument, and a property two",
    'insert cores("a", 1)': "column 14: a subject is a resource",
    "insert cores(&a, 1 <- 2)": "column 20: <- belongs in replace",
    "insert Cluster": "needs arguments",
    "replace cores(&a, 1)": "needs an arrow in each item",
    "replace A <- B(&a <- &b)": "either reclassifies a resource or renames it",
    "delete @P(&a) from {X}@P{Y}": "a property variable two",
    "upsert Cluster(&m9)": "expected DELETE, INSERT, MODIFY or REPLACE",
    "INSERT DATA { <a> <b> }": "column 23:",
    "select X from C{X}": "this is a query",
}


@pytest.mark.parametrize(
    ("parse", "text", "message"),
    [(parse_query, *case) for case in BAD_QUERIES.items()]
    + [(parse_update, *case) for case in BAD_UPDATES.items()],
    ids=lambda value: ascii(value)[:50] if isinstance(value, str) else "",
)
def test_an_error_says_where_and_why(parse, text, message):
    with pytest.raises(BadQuery) as caught:
        parse(text)
    error = caught.value
    assert message in str(error)
    assert error.excerpt == (text.splitlines() or [""])[error.line - 1].replace("\ud800", "\ufffd")


def test_the_excerpt_of_a_long_line_is_the_part_round_the_error():
    with pytest.raises(BadQuery) as caught:
        parse_query("?s : " + "(?s, a, ?o) AND " * 1000 + "wrong")
    assert len(caught.value.excerpt) < 200
    assert caught.value.excerpt.endswith("AND wrong")


def language_of(query):
    if isinstance(query, SchemaQuery):
        return "rql"
    return "tpql" if query.dataset != STORED_DATASET and isinstance(query.body, Distinct) else "sparql"


@pytest.mark.parametrize(
    ("text", "language"),
    [
        ("\ufeff# ?x\nselect X from C{X}", "rql"),
        ("select * from {X}p{Y} where X = &http://e/?a=b", "rql"),
        ('select $C from $C{X} where X like "?x where {"', "rql"),
        ("Ask", "rql"),
        ("select $C { $C ?p ?o }", "sparql"),
        ("select $C from <g> { $C a <x> }", "sparql"),
        ("select * {}", "sparql"),
        ("ask{}", "sparql"),
        ("describe <x>", "sparql"),
        ("prefix : <x#> # note\nbase <y> select distinct ?s { ?s ?p ?o }", "sparql"),
        ("prefix : <x#> # note\nbase <y> ?s : (?s, :p, ?o)", "tpql"),
    ],
)
def test_detection(text, language):
    assert language_of(parse_query(text)) == language


@pytest.mark.parametrize(
    ("text", "is_rul"),
    [
        ("insert data(&a, 1)", True),
        ("delete X from C{X}", True),
        ("delete where {?s ?p ?o}", False),
        ("", False),
    ],
)
def test_detection_of_updates(text, is_rul):
    assert isinstance(parse_update(text), SchemaUpdate) == is_rul


def test_a_named_language_is_the_only_one_tried():
    with pytest.raises(BadQuery):
        parse_query("ask {}", "rql")
    with pytest.raises(BadInput, match="one of rql, tpql, sparql"):
        parse_query("ask {}", "sql")


@pytest.mark.parametrize(
    "text",
    [
        "(" * 200 + "C" + ")" * 200,
        "not " * 5000 + "1 = 1",
        "exists X in C such that " * 200 + "1 = 1",
        "C" + " union C minus C" * 200,
    ],
    ids=["brackets", "not", "exists", "sets"],
)
def test_nesting_is_limited(text):
    with pytest.raises(LimitExceeded, match="--max-nesting"):
        parse_query(text)


def test_nesting_up_to_the_limit_is_allowed():
    text = "select X from C{X}"
    for _ in range(126):
        text = f"select X from C{{X}} where X in ({text})"
    assert parse_query(text).form.variables == ("X",)


def test_a_query_that_doubles_with_each_part_is_refused():
    links = "".join(f", (select K from p{{K}} where K > X{at}){{X{at + 1}}}" for at in range(60))
    with pytest.raises(LimitExceeded, match="operators"):
        parse_query(f"select X0 from C{{X0}}{links}")


def test_length_is_not_nesting():
    assert len(parse_query(" union ".join(["(select X from C{X})"] * 500)).body.operand.operands) == 500
    assert (
        len(parse_query("?s : " + " OR ".join(["(?s, a, '(((')"] * 500)).body.operand.operand.operands) == 500
    )
    items = ", ".join(f"rdf:value(&m{number}, {number})" for number in range(2000))
    assert len(parse_update("insert " + items).operations[0].insert) == 2000


@pytest.mark.parametrize(
    ("reference", "expected"),
    {
        "g": "x://a/b/c/g",
        "//g": "x://g",
        "/./g": "x://a/g",
        "?y": "x://a/b/c/d;p?y",
        "#s": "x://a/b/c/d;p?q#s",
        "": "x://a/b/c/d;p?q",
        "..": "x://a/b/",
        "../../../g": "x://a/g",
        "g/../h?y/../z": "x://a/b/c/h?y/../z",
    }.items(),
)
def test_references_resolve_against_any_scheme(reference, expected):
    assert resolve(reference, "x://a/b/c/d;p?q") == expected


def test_mangled_texts_are_compiled_or_refused_but_never_crash():
    texts = [
        *((parse_query, text + USING) for text in test_rql.CASES),
        *((parse_query, PROLOGUE + text) for text in test_tpql.CASES),
        *((parse_update, text + USING) for text in test_rul.CASES),
    ]
    chance = random.Random(0)
    words = [word for _, text in texts for word in text.split()]
    refused = 0
    for parse, text in chance.choices(texts, k=1500):
        parts = text.split(" ")
        parts[chance.randrange(len(parts))] = chance.choice(words)
        try:
            parse(" ".join(parts))
        except BadQuery as error:
            assert error.line and error.column
            refused += 1
    assert 0 < refused < 1500
