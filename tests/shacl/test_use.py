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
