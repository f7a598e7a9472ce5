"""SHACL as users meet it: reports, errors, and shapes that guard every way of writing."""

import pytest

import atlas
from atlas.shacl.validator import ShapeValidator
from tests.support.clients import output, run
from tests.support.served import key_file, served

PROLOGUE = "PREFIX : <urn:> PREFIX sh: <http://www.w3.org/ns/shacl#> "
SHAPES = (
    PROLOGUE
    + """:Person a sh:NodeShape ; sh:targetClass :P ;
    sh:property [ sh:path :name ; sh:minCount 1 ; sh:maxCount 1 ], [ sh:path :boss ; sh:class :P ],
        [ sh:path [ sh:inversePath :boss ] ; sh:maxCount 1 ; sh:severity sh:Warning ] ."""
)
GOOD = PROLOGUE + ":ann a :P ; :name 'Ann' . :bob a :P ; :name 'Bob' ."


@pytest.fixture
def guarded(network):
    network.publish(GOOD)
    with atlas.connect(network.url) as store:
        assert store.install_shapes(SHAPES) == 1
        yield store
        store.remove_shapes()


def test_the_command_prints_a_report_and_exits_with_1(network, tmp_path):
    (tmp_path / "shapes.ttl").write_text(SHAPES, "utf-16")
    network.publish(GOOD + ":g { :cyd a :P ; :boss :ann . :bob :boss :ann }")
    done = run("validate", tmp_path / "shapes.ttl", "--url", network.url)
    assert done.returncode == 1
    assert [" ".join(line.split()) for line in done.stdout.splitlines()[2:]] == [
        "Violation <urn:cyd> <urn:name> must have at least 1 value",
        "Warning <urn:ann> ^<urn:boss> must have at most 1 value",
        "(2 results)",
    ]
    assert (
        output("validate", tmp_path / "shapes.ttl", "--graph", "urn:h", "--url", network.url)
        == "The data conforms.\n"
    )


def test_every_way_of_writing_is_refused_whole(network, guarded):
    bad = PROLOGUE + ":cyd a :P ; :name 'Cyd' . :dee a :P ."
    for client in network.clients:
        assert "<urn:dee>, path <urn:name>: must have at least 1 value" in client.post(
            "/publish", bad
        ).problem(422)
    network.send("PUT", "/store", bad, {"Content-Type": "text/turtle"}, default="").problem(422)
    with pytest.raises(atlas.ShapeViolation) as refusal:
        guarded.update("DELETE WHERE { ?s <urn:name> ?o }")
    assert refusal.value.report.count("#focusNode>") == 2
    with pytest.raises(atlas.ShapeViolation), guarded.transaction() as tx:
        tx.publish(bad)
    assert network.get("/graphs").json["statements"] == 4
    with guarded.transaction() as tx:
        tx.publish(bad)
        tx.update(PROLOGUE + "INSERT DATA { :dee :name 'Dee' ; :boss :ann . :cyd :boss :ann }")
    assert not guarded.validate(SHAPES) and len(guarded.shapes()) == 14


@pytest.mark.parametrize(
    "changes",
    [
        ("INSERT DATA { :ann :boss :bob }", "DELETE DATA { :bob a :P }"),
        ("DELETE DATA { :bob a :P }", "INSERT DATA { :ann :boss :bob }"),
        ("INSERT DATA { :cyd a :P ; :name 1 }", "INSERT DATA { :cyd :name 2 }"),
    ],
)
def test_two_valid_transactions_cannot_commit_to_an_invalid_state(network, guarded, changes):
    with (
        atlas.connect(network.clients[1].url) as other,
        pytest.raises(atlas.Conflict),
        other.transaction() as tx,
    ):
        tx.update(PROLOGUE + changes[0])
        guarded.update(PROLOGUE + changes[1])
    assert guarded.validate(SHAPES)


def test_shapes_that_are_installed_meanwhile_apply_to_an_open_transaction(network):
    with atlas.connect(network.url) as store:
        with pytest.raises(atlas.Conflict), store.transaction() as tx:
            tx.publish("<urn:dee> a <urn:P> .")
            store.install_shapes(SHAPES)
        store.remove_shapes()
        store.publish("<urn:dee> a <urn:P> .")
        with pytest.raises(atlas.ShapeViolation, match="the data would break these shapes"):
            store.install_shapes(SHAPES)
        with pytest.raises(atlas.NotFound):
            store.shapes()


def test_only_what_a_commit_could_affect_is_checked(guarded, monkeypatch):
    guarded.publish(PROLOGUE + "".join(f":p{n} a :P ; :name {n} ; :boss :p{n // 2} ." for n in range(3000)))
    checked, whole = [], ShapeValidator.validate
    monkeypatch.setattr(
        ShapeValidator, "validate", lambda *given: checked.append(len(given[2])) or whole(*given)
    )
    guarded.update(PROLOGUE + "DELETE DATA { :p9 :name 9 } ; INSERT DATA { :p9 :name 'nine' }")
    assert max(checked) == 1


def test_only_the_network_key_changes_shapes_and_a_dump_keeps_them(tmp_path):
    (tmp_path / "shapes.ttl").write_text(SHAPES)
    with served(tmp_path, key_file=(key := key_file(tmp_path))) as network:
        where = ("--url", network.url, "--key-file", key)
        assert network.send("PUT", "/shapes", SHAPES).status in (401, 403)
        assert "1 shape" in output("shapes", "--install", tmp_path / "shapes.ttl", *where)
        assert "sh:targetClass" in output("shapes", *where)
        output("dump", tmp_path / "backup.atlas", *where)
    with atlas.open(tmp_path / "restored") as store:
        store.restore(tmp_path / "backup.atlas")
        with pytest.raises(atlas.ShapeViolation):
            store.publish("<urn:dee> a <urn:P> .")


def test_a_recursive_shape_holds_unless_something_breaks_it(network):
    shapes = (
        PROLOGUE + ":S sh:targetNode :a, :c ; sh:property [ sh:path :next ; sh:node :S ; sh:minCount 1 ] ."
    )
    network.publish(PROLOGUE + ":a :next :b . :b :next :a . :c :next :d . :d :next :e .")
    with atlas.connect(network.url) as store:
        assert [each.focus for each in store.validate(shapes).results] == ["<urn:c>"]
        store.publish("<urn:e> <urn:next> <urn:a> .")
        store.install_shapes(shapes)
        network.post("/publish", "<urn:b> <urn:next> <urn:z> .").problem(422)
        store.remove_shapes()


@pytest.mark.parametrize(
    ("shape", "cause"),
    [
        ("sh:not :S", "refers to itself"),
        ("sh:property [ sh:minCount 1 ]", "no sh:path"),
        ("sh:property [ sh:path :p ; sh:minCount 'one' ]", "the shape for <urn:p> has the sh:minCount"),
        ("sh:pattern '('", "not a regular expression"),
        ("sh:in :nothing", "not a well-formed list"),
        ("sh:datatype :a, :b", "only one"),
        ("sh:property [ sh:path _:p ] . _:p sh:inversePath _:p", "contains itself"),
        ("sh:sparql [ sh:select 'SELECT' ]", "cannot be read"),
        ("sh:sparql [ sh:select 'SELECT $this FROM <urn:g> {}' ]", "has a query with FROM"),
        ("sh:closed 'true'", "neither true nor false"),
        ("sh:targetClass 'P'", "which is a literal"),
        ("sh:entailment :rdfs", "asks for the entailment"),
        (
            "<http://e/value> 1 . :K a sh:ConstraintComponent ; sh:parameter [ sh:path <http://e/value> ] ;"
            " sh:validator [ sh:ask 'ASK {}' ]",
            "cannot be the variable $value",
        ),
        pytest.param(
            "sh:node :S0 . " + " . ".join(f":S{n} sh:node :S{n + 1} ; sh:targetNode :x" for n in range(70)),
            "over 60 deep",
            id="deep",
        ),
    ],
)
def test_ill_formed_shapes_are_explained(network, shape, cause):
    text = f"{PROLOGUE} :S sh:targetNode :x ; {shape} ."
    assert cause in network.post("/shacl", text).problem(400)
    assert cause in network.send("PUT", "/shapes", text).problem(400)


def test_data_sent_in_place_of_shapes_is_refused(network):
    assert "no SHACL" in network.post("/shacl", "<urn:ann> a <urn:P> .").problem(400)


def test_a_query_can_choose_the_focus_nodes(network, guarded):
    shapes = f"""{PROLOGUE} :Adult sh:property [ sh:path :name ; sh:minCount 1 ] ;
        sh:target [ sh:select "SELECT ?this {{ ?this <urn:age> ?age FILTER(?age > 17) }}" ] ."""
    network.publish(PROLOGUE + ":ann :age 40 . :cyd :age 4 . :dan :age 30 .")
    assert [each.focus for each in guarded.validate(shapes).results] == ["<urn:dan>"]
    network.publish(PROLOGUE + ":dan :name 'Dan' .")
    guarded.install_shapes(shapes)
    for change in ("INSERT DATA { :cyd :age 18 }", "DELETE DATA { :ann :name 'Ann' }"):
        assert network.post("/update", PROLOGUE + change).status == 422


def test_a_target_s_path_of_no_steps_reaches_every_new_node(network, guarded):
    target = '[ sh:select "SELECT ?this { ?this <urn:p>* ?x }" ]'
    guarded.install_shapes(f"{PROLOGUE} :Short sh:target {target} ; sh:maxLength 10 .")
    assert network.post("/publish", PROLOGUE + ":a :q 'much too long' .").status == 422


def test_a_misspelt_constraint_is_not_installed(network):
    text = PROLOGUE + ":S sh:targetClass :P ; sh:property [ sh:path :name ; sh:mincount 1 ] ."
    assert "SHACL spells sh:minCount" in network.send("PUT", "/shapes", text).problem(400)


def test_a_restore_leaves_installed_shapes_as_they_are(guarded, tmp_path):
    guarded.install_shapes(SHAPES + " :Person sh:deactivated true .")
    guarded.dump(dump := tmp_path / "backup.atlas")
    guarded.install_shapes(SHAPES)
    guarded.restore(dump)
    assert len(guarded.shapes()) == 14
    with pytest.raises(atlas.ShapeViolation):
        guarded.publish("<urn:dee> a <urn:P> .")
    guarded.remove_shapes()
    guarded.restore(dump, skip_shapes=True)
    with pytest.raises(atlas.NotFound):
        guarded.shapes()
    guarded.restore(dump)
    assert len(guarded.shapes()) == 15


def test_the_publish_command_lists_what_the_shapes_refuse(network, guarded, tmp_path):
    (tmp_path / "bad.ttl").write_text(PROLOGUE + ":cyd a :P . :dee a :P .")
    done = run("publish", tmp_path / "bad.ttl", "--url", network.url)
    assert "bad.ttl: nothing was changed" in done.stderr and "(2 results)" in done.stderr


NO_STEPS = "([ sh:zeroOrMorePath :p ] [ sh:zeroOrOnePath :q ])"


@pytest.mark.parametrize(
    "constraint",
    [
        f"sh:property [ sh:path ({NO_STEPS} :r) ; sh:minCount 1 ]",
        'sh:sparql [ sh:select "SELECT $this { FILTER NOT EXISTS { $this <u:p>*/<u:q>?|<u:r> ?x } }" ]',
    ],
)
def test_a_node_that_leaves_the_graph_is_checked_along_a_sequence_of_no_steps(network, guarded, constraint):
    guarded.publish("<urn:z> <urn:r> 1 .")
    guarded.install_shapes(f"{PROLOGUE} :S sh:targetNode :z ; {constraint} .")
    network.post("/update", "DELETE DATA { <urn:z> <urn:r> 1 }").problem(422)


def test_a_sequence_of_no_steps_leads_to_a_focus_node_that_is_in_no_statement(guarded):
    report = guarded.validate(f"{PROLOGUE} :S sh:targetNode :z ; sh:path {NO_STEPS} ; sh:class :C .")
    assert [each.value for each in report.results] == ["<urn:z>"]


def test_a_shape_that_many_share_is_checked_once(guarded):
    shared = "".join(f":S{n} sh:or (:S{n + 1} [ sh:node :S{n + 1} ]) ." for n in range(25))
    assert not guarded.validate(f"{PROLOGUE} {shared} :S0 sh:targetNode :ann . :S25 sh:class :C .")


def test_a_long_ring_of_shapes_is_not_too_deep(guarded):
    ring = "".join(f":S{n} sh:property [ sh:path :next ; sh:node :S{(n + 1) % 80} ] ." for n in range(80))
    guarded.publish(PROLOGUE + "".join(f":n{n} :next :n{n + 1} ." for n in range(100)))
    shapes = f"{PROLOGUE} {ring} :S0 sh:targetNode :n0 ."
    assert guarded.validate(shapes)
    assert not guarded.validate(shapes + " :S15 sh:not [ sh:hasValue :n95 ] .")


def test_a_path_is_not_put_into_a_query_s_strings(guarded):
    query = """SELECT $this { $this $PATH ?name FILTER(STRLEN('?PATH') = 5) }"""
    shapes = f'{PROLOGUE} :S sh:targetNode :ann ; sh:path :name ; sh:sparql [ sh:select "{query}" ] .'
    assert len(guarded.validate(shapes).results) == 1
