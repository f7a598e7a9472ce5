import pytest

from atlas.algebra.query import Select
from atlas.algebra.recent import Recent
from atlas.errors import BadQuery, DeadlineExceeded, LimitExceeded
from atlas.languages.sparql import GRAMMAR, bulk, parse_query, parse_update, updates
from atlas.languages.sparql.shapes import LONGEST_SHAPED
from atlas.limits import Budget
from tests.w3c.comparing import canonical


@pytest.mark.parametrize(
    ("text", "at", "cause"),
    [
        ("SELECT * {\n ?s ?p “x” }", "“", "curly quote"),
        ("SELECT * {\n ?s foaf:name ?o }", "foaf", "'foaf:' is not declared"),
        ("SELECT * {\n ?s ?p ?o FILTER(CONTAIN(?o, 1)) }", "CONTAIN", "did you mean CONTAINS"),
        ("SELECT * {\n ?s ?p ?o FILTER(STRLEN(?o, 1)) }", "STRLEN", "takes 1 argument, not 2"),
        ("SELECT * {\n ?s ?p ?o FILTER(COUNT(?o) > 1) }", "COUNT", "only in SELECT, HAVING or ORDER BY"),
        ("SELECT\n ?s (COUNT(*) AS ?n) { ?s ?p ?o }", "?s", "not in GROUP BY"),
        ("SELECT * { ?s ?p ?o\n BIND(1 AS ?o) }", "?o", "already use"),
        ("SELECT * { VALUES (?a ?b) {\n (1) } }", "(", "needs 2 terms, but this has 1"),
        ("SELECT * { ?s ?p ?o }\n LIMIT 1.5", "1.5", "whole number"),
        ("SELECT * {\n ?s ?p 'open }", "'", "no closing"),
        ("SELECT * { ?s ?p ?o\n ?a ?b ?c }", "?a", "'.'"),
    ],
)
def test_an_error_names_its_place_and_cause(text, at, cause):
    with pytest.raises(BadQuery) as refusal:
        parse_query(text)
    error, line = refusal.value, text.split("\n")[1]
    assert (error.line, error.column, error.excerpt) == (2, line.index(at) + 1, line)
    assert cause in error.detail


def test_star_selects_in_the_order_of_the_text():
    query = parse_query("SELECT * { ?z ?y [] BIND(1 AS ?a) MINUS { ?z ?y ?hidden } ?m <p>+ ?z }")
    assert query.form == Select(("z", "y", "a", "m"))


def unshaped(text):
    return parse_query(text + " " * LONGEST_SHAPED)


@pytest.mark.parametrize(
    ("form", "first", "second"),
    [
        ("SELECT * { @ ?p ?o }", "<urn:a>", "<relative>"),
        ("PREFIX a: <urn:a:> PREFIX b: <urn:b:> SELECT * { ?s @ ?o }", "a:x", "b:y"),
        ("PREFIX a: @ SELECT * { ?s a:p ?o }", "<urn:a:>", "<urn:b:>"),
        ("SELECT * { ?s ?p @ } LIMIT @", "1", "20"),
        ("SELECT * { ?s ?p @.5 }", "1", "20"),
        ("SELECT * { ?s ?p @ }", "1", '"1"'),
        ("SELECT * { ?s ?p '''a @ b''' }", '"x"', '"y"'),
        ("SELECT * { ?s ?p 'a @ b' }", '"x"', "\"' . ?t ?q '\""),
        ("SELECT (GROUP_CONCAT(?o; SEPARATOR=@) AS ?all) { ?s ?p ?o }", '"x"', '"y"'),
        ("SELECT * { ?s ?p @ }", "1", "2.50"),
        ("SELECT * { ?s ?p 'a'^^@ }", "xsd:date", "xsd:string"),
        ("SELECT * { ?s ?p @^^xsd:string }", '"x"', "'a \\u00e9\t\\' \"b'"),
        ("SELECT * { ?s @* ?o FILTER(@(?o) > 2 -1) }", "xsd:int", "xsd:long"),
        ("SELECT (SUM(@) AS ?a) (SUM(1) AS ?b) { ?s ?p ?o } OFFSET @", "2", "99999999999999999999999"),
        ("SELECT * FROM @ { VALUES ?s { @ <urn:a> } GRAPH @ { ?s ?p ?o } }", "<urn:a>", "<urn:b>"),
        ("SELECT * { ?s ?p ?o } # @", "<urn:a>", "<urn:b>"),
        ("SELECT * { SERVICE <urn:s> { ?s ?p @ } }", "1", "20"),
    ],
)
def test_a_query_of_a_known_shape_compiles_as_it_would_alone(form, first, second):
    parse_query(form.replace("@", first))
    assert parse_query(form.replace("@", second)) == unshaped(form.replace("@", second))


def test_a_known_shape_is_not_parsed_again_unless_it_is_wrong(monkeypatch):
    parse_query("SELECT ?shape { <urn:a> rdf:type ?shape }")
    with pytest.raises(BadQuery, match="column 30: the prefix 'no:'"):
        parse_query("SELECT ?shape { <urn:longer> no:type ?shape }")
    monkeypatch.setattr(GRAMMAR, "parse", None)
    assert "<urn:b>" in repr(parse_query("SELECT ?shape { <urn:b> rdfs:label ?shape }"))


def test_an_update_of_a_known_shape_is_neither_parsed_nor_compiled_again(monkeypatch):
    form = 'PREFIX n-1: <urn:n:> INSERT { n-1:a# n-1:p "t#"@EN, #.5 } WHERE { n-1:a# ?p ?o }'
    first, second, third = (form.replace("#", number) for number in "123")
    wanted = parse_update(third + " " * LONGEST_SHAPED)
    parse_update(first), parse_update(second)
    monkeypatch.setattr(GRAMMAR, "parse", None)
    monkeypatch.setattr(updates, "update", None)
    assert parse_update(third) == wanted


@pytest.mark.parametrize("opening", ["INSERT DATA {", "INSERT DATA { GRAPH <urn:g> {", "DELETE WHERE {"])
async def test_a_long_update_is_parsed_within_its_budget(opening):
    text = opening + "<urn:s> <urn:p> 1 . " * 20_000 + "}" * opening.count("{")
    with pytest.raises(LimitExceeded, match="--max-query-memory"):
        await Budget(600, 500_000).run(lambda: parse_update(text), len(text))
    budget = Budget(600)
    with pytest.raises(DeadlineExceeded):
        await budget.run(lambda: (budget.abandon(), parse_update(text)), len(text))


def test_the_cache_forgets_what_was_used_longest_ago():
    cache = Recent(64)
    for key in range(33):
        cache.put(key, "kept", 2)
        cache.get(0)
    cache.put("large", "kept", 3)
    assert [cache.get(key) for key in (0, 1, 2, "large")] == ["kept", None, "kept", None]


def outcome(text):
    try:
        operations = parse_update(text).operations
    except BadQuery as error:
        return str(error)
    return [
        canonical([{"s": t.subject, "p": t.predicate, "o": t.object, "g": t.graph or "-"} for t in templates])
        for operation in operations
        for templates in (operation.remove, operation.insert)
    ]


@pytest.mark.parametrize(
    ("update", "in_bulk"),
    [
        ("INSERT DATA { :a :p 007, -1.50, 1E0, true, 'x'@EN-gb, 'k'^^xsd:string ; a <c> }", True),
        ("INSERT DATA { :a :p '''}\n\\u00e9\t''', \"#{\\\"\" # }\n . }", True),
        ("INSERT DATA { _:x :p [ :q (1 _:x) ] GRAPH :g { _:x :p :a\\~b } . :a :p 1 graph <h> {} }", True),
        ("DELETE DATA { :a :p 1 } ; INSERT DATA { :a :p 2 } ;", True),
        ("INSERT DATA { :a :p TRUE }", False),
        ("INSERT DATA { :a :p ?x }", False),
        ("INSERT DATA { :a :p 1 } INSERT DATA { :a :p 2 }", False),
        ("INSERT DATA { :g { :a :p 1 } }", False),
        ("INSERT DATA { GRAPH _:g { :a :p 1 } }", False),
        ("INSERT DATA { PREFIX b: <urn:b:> b:a :p 1 }", False),
        ("INSERT DATA { :a :p 1 ~ :r }", False),
        ("INSERT DATA { :a :p 'x'@en--ltr }", True),
        ("INSERT DATA { :a :p <<( :a :p 1 )>> }", False),
        ("INSERT DATA { _:x :p 1 } ; INSERT DATA { _:x :p 2 }", False),
        ("DELETE DATA { [] :p 1 }", False),
    ],
)
def test_data_read_in_bulk_is_what_the_grammar_reads(monkeypatch, update, in_bulk):
    text = "BASE <http://example.org/> PREFIX : <urn:x:> " + update
    wanted, read, results = outcome(text), bulk.data_operations, []
    monkeypatch.setattr(bulk, "SHORTEST_IN_BULK", 0)
    monkeypatch.setattr(bulk, "data_operations", lambda *given: results.append(read(*given)) or results[0])
    assert outcome(text) == wanted
    assert bool(results[0]) == in_bulk
