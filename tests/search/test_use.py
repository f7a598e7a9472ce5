"""Search as users meet it: in queries, at /search, and from the SDK and the command line."""

import pytest

import atlas
from atlas.engine.search.words import split_words
from tests.support.clients import output
from tests.support.served import served

DATA = """
@prefix : <urn:> . @prefix rdfs: <http://www.w3.org/2000/01/rdf-schema#> .
:zurich a :City ; rdfs:label "Zürich"@de ; :note "The largest of the Swiss cities, on a lake"@en .
:tokyo a :City ; rdfs:label "東京"@ja ; :note "東京都は日本の首都です"@ja .
:kyoto a :City ; rdfs:label "京都"@ja .
:lodz a :City ; rdfs:label "Łódź" ; :mail "ann@example.org" .
:lake rdfs:label "Lake"@en . :road rdfs:label "Straße am See"@de, "красные дороги"@ru .
:g { :pond rdfs:label "A small lake" } :h { :sea rdfs:label "No lake" . :mere rdfs:label "A lake, or a mere" }
"""
PROLOGUE = "PREFIX : <urn:> PREFIX text: <http://jena.apache.org/text#> "


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    with served(tmp_path_factory.mktemp("search"), 3, replicas=1) as running:
        running.publish(DATA)
        yield running


@pytest.mark.parametrize(
    ("pattern", "names"),
    [
        ('?s text:query "ZURICH lodz"', "lodz zurich"),
        ('?s text:query "city strasse"', "road zurich"),
        ('?s text:query "красная дорога"', "road"),
        ('?s text:query "東京"', "tokyo"),
        ('?s text:query "首都"', "tokyo"),
        ('?s text:query (rdfs:label "京都")', "kyoto"),
        ('?s text:query "ann@example.org"', "lodz"),
        ("?s text:query '\"swiss city\"'", "zurich"),
        ("?s text:query '\"city swiss\"'", ""),
        ('?s text:query "lake -swiss"', "lake"),
        ('?s text:query "+swi* lake"', "zurich"),
        ('?s text:query "+lake AND +swiss"', "zurich"),
        ('?s text:query "lodz - lake + tokyo"', "lake lodz zurich"),
        ('?s text:query ("lake zürich" "lang:de")', "zurich"),
        ('?s text:query "lake lodz"@en', "lake zurich"),
        ('?s text:query "lake" ; a :City', "zurich"),
        ('?s a :City . ?s text:query ("lake" 1)', ""),
        ('?s a :City FILTER NOT EXISTS { ?s text:query "lake 京" }', "lodz"),
        ('?s a :City . :lake text:query "lake" . ?s :mail []', "lodz"),
        ('GRAPH ?g { ?s text:query ("lake" 1) }', "pond sea"),
        ('{ SELECT ?s { ?s text:query "lake" } LIMIT 1 }', "lake"),
    ],
)
def test_a_search_is_a_pattern(network, pattern, names):
    for client in network.clients[:2]:
        assert client.rows(f"{PROLOGUE} SELECT ?s {{ {pattern} }}") == [
            (f"<urn:{each}>",) for each in names.split()
        ]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("'\"lake'", 'a " that no other closes'),
        ('"(lake"', "a ( that no ) closes"),
        ('"lake AND"', "missing at its end"),
        ('"NOT lake"', "NOT needs a word"),
        ('"lake~2"', "not supported"),
        ('"*"', "beginning of a word"),
        ('""', "no words"),
        ("?words", "bound parameter"),
        ("(rdfs:label)", "text:query takes"),
        ('("lake" "highlight:")', "cannot take"),
    ],
)
def test_bad_syntax_is_explained(network, arguments, cause):
    assert cause in network.post("/query", f"{PROLOGUE} ASK {{ ?s text:query {arguments} }}").problem(400)


def test_characters_that_are_not_seen_are_no_part_of_a_word():
    assert split_words("⚠\ufe0fWarning: soft\u00adware \u0301") == ["warning", "software"]


def test_the_best_resources(network):
    items = network.get("/search", q="lake", limit=4).json["items"]
    assert [item["label"] for item in items] == ["Lake", "No lake", "A small lake", "A lake, or a mere"]
    (item,) = network.get("/search", q='("swiss AND').json["items"]
    assert item.pop("score") > 0
    assert item == {
        "term": {"type": "uri", "value": "urn:zurich"},
        "label": "Zürich",
        "text": "The largest of the Swiss cities, on a lake",
    }
    assert "NOT needs a word" in network.get("/search", q="NOT lake").problem(400)
    assert network.get("/search", q="?!").json == {"items": []}
    assert "<urn:lodz>" in output("search", "lod*", "--url", network.url)


def test_parameters_transactions_and_updates(network):
    text = PROLOGUE + "SELECT ?s { ?s text:query ?words }"
    with atlas.connect(network.url) as store:
        with store.transaction() as tx:
            tx.update('INSERT DATA { <urn:new> <urn:note> "unheard of" }')
            assert len(tx.query(text, parameters={"words": "unheard"})) == 1
            assert store.search("unheard") == []
        assert (
            store.update(PROLOGUE + 'DELETE { ?s ?p ?o } WHERE { ?s text:query "unheard" ; ?p ?o }').removed
            == 1
        )
        assert store.search("unheard") == []
        with pytest.raises(atlas.BadQuery, match="text:query cannot be subscribed"):
            next(store.subscribe(text, parameters={"words": "lake"}))


def test_a_repeated_text_with_another_predicate_is_not_mistaken(network):
    for predicate, rows in (("rdfs:label", 0), ("rdfs:comment", 0), ("text:query", 2), ("rdfs:label", 0)):
        assert len(network.rows(f'{PROLOGUE} SELECT ?s {{ ?s {predicate} "lake" }}')) == rows
