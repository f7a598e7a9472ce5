"""JSON-LD: contexts, dropped keys, and long documents, which are read in runs."""

import json
import random

import pyoxigraph as ox
import pytest

from atlas.errors import BadDocument, Forbidden, LimitExceeded
from atlas.limits import KB, Limits
from atlas.rdf.formats import JSON_LD
from atlas.rdf.reading import checking
from tests.support.documents import canonical, read, read_with_report

SMALL_MEMORY = Limits(max_query_memory=16 * KB)
CONTEXT = {"e": "http://e/", "id": "@id", "all": "@graph", "name": "e:name"}


def parsed(document):
    return canonical(ox.parse(json.dumps(document), ox.RdfFormat.JSON_LD, base_iri="atlas://local/"))


@pytest.mark.parametrize(
    "spelling",
    [
        *("https://schema.org", "http://schema.org", "https://schema.org/", "http://schema.org/"),
        *("http://www.schema.org", "https://schema.org/docs/jsonldcontext.jsonld", "HTTPS://Schema.org"),
        *(["https://schema.org", {"@language": "en"}], {"@import": "https://schema.org"}),
    ],
    ids=str,
)
def test_the_schema_org_context_needs_no_fetch(spelling):
    text = json.dumps({"@context": spelling, "id": "a:s", "type": "Person", "url": "a:home"})
    assert {row[1:3] for row in read(text)} == {
        ("<http://www.w3.org/1999/02/22-rdf-syntax-ns#type>", "<http://schema.org/Person>"),
        ("<http://schema.org/url>", "<a:home>"),
    }


@pytest.mark.parametrize("after", [{}, {"@vocab": "http://other/"}])
def test_the_schema_org_table_agrees_with_the_published_context(after, public_data):
    published = json.loads((public_data / "schemaorg/context-30.jsonld").read_text())["@context"]
    names = [name for name in published if name not in ("@vocab", "id", "type")]
    node = {"id": "a:s", "unknown": "x", **dict.fromkeys([*names, *(f"{name}:x" for name in names)], "v")}
    ours = read(json.dumps({"@context": ["https://schema.org", after], **node}))
    assert canonical(ours) == parsed({"@context": [published, after], **node})


def test_contexts_that_came_along_are_used_and_leave_the_rest_as_written():
    contexts = {
        "atlas://local/in/c.jsonld": b'{"@context": ["../d.jsonld", {"p": "e:p"}]}',
        "atlas://local/d.jsonld": '{"@context": {"e": "http://e/"}}'.encode("utf-16"),
    }
    literal = '{"@type": "@json", "@value": {"@context": "nowhere"}}'
    text = f'{{"@context":\n"in/c.jsonld", "@id": "e:s", "p": 1.234567890123456789, "p": {literal}}}'
    values = {o.rpartition("^^")[0] for _, _, o, _ in read(text, contexts=contexts)}
    assert values == {'"1.234567890123456789E0"', '"{\\"@context\\":\\"nowhere\\"}"'}
    with pytest.raises(Forbidden, match=r"<in/c\.jsonld> did not come .* --context"):
        read(text)
    with pytest.raises(BadDocument, match="not the URL of a JSON-LD context"):
        read('{"@context": "a:\\ud800"}')


def test_undefined_keys_are_counted_in_a_warning():
    nodes = [{"@id": f"a:{n}", "a:p": n, "colour": "red"} for n in range(3)]
    found, report = read_with_report(json.dumps([*nodes, {"@id": "a:s", "size": 1, "@Type": "a:T"}]))
    assert len(found) == 3 and report.warnings == [
        '5 values were dropped, under keys that no JSON-LD context defines: "colour", "@Type", "size"'
    ]
    assert not read_with_report(json.dumps({"@id": "a:s", "a:p": 1}))[1].warnings


def nodes(chance, number=60):
    texts = ["plain", 'a "quote" \\', "[{,", "\\\\", "é}]"]
    return [
        {"id": f"e:{chance.randrange(999)}", "name": chance.choice(texts), "e:p": {"@id": f"_:n{n % 3}"}}
        for n in range(number)
    ]


SHAPES = {
    "list": lambda some: [{"@context": CONTEXT, **node} for node in some()],
    "graph": lambda some: {"@context": CONTEXT, "@graph": some()},
    "context last": lambda some: {"@graph": some(), "@context": CONTEXT},
    "alias": lambda some: {"@context": CONTEXT, "all": some(), "undefined": 1},
    "named last": lambda some: {"@context": CONTEXT, "@graph": some(), "id": "e:g", "e:p": {"name": "x"}},
    "anonymous": lambda some: {"@context": CONTEXT, "name": "x", "@graph": some()},
    "list of graphs": lambda some: [{"@context": CONTEXT, "@graph": some()} for _ in range(2)],
    "dataset": lambda some: {
        "@context": CONTEXT,
        "@graph": [
            *some(),
            {"@context": {"name": "e:other"}, "@id": "a:g", "@graph": some()},
            {"@context": [None, CONTEXT], "@graph": [{"@id": "_:n1", "@graph": some()}, *some()]},
        ],
    },
}


@pytest.mark.parametrize("indent", [None, 1])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_long_document_is_read_in_runs(shape, indent, monkeypatch):
    chance = random.Random(shape)
    monkeypatch.setattr(checking, "RUN_SIZE", chance.randrange(300, 600))
    document = SHAPES[shape](lambda: nodes(chance))
    found, report = read_with_report(json.dumps(document, indent=indent), limits=SMALL_MEMORY)
    assert canonical(found) == parsed(document)
    assert report.statements == sum(1 for _ in ox.parse(json.dumps(document), ox.RdfFormat.JSON_LD))


@pytest.mark.parametrize("run_size", [500, 100_000])
def test_a_context_that_each_object_names_is_not_copied_for_each(run_size, monkeypatch):
    monkeypatch.setattr(checking, "RUN_SIZE", run_size)
    context = CONTEXT | {f"term{n}": f"e:term{n}" for n in range(100)}
    given = {"contexts": {"a:context": json.dumps({"@context": context}).encode()}}
    listed = nodes(random.Random(0))
    named = [{"@context": "a:context", **node} for node in listed]
    found = read(json.dumps(named), limits=Limits(max_query_memory=24 * KB), **given)
    assert canonical(found) == parsed({"@context": context, "@graph": listed})
    mixed = json.dumps([{"@id": "a:s", "name": "not defined here"}, *named])
    assert canonical(read(mixed, **given)) == canonical(found)
    with pytest.raises(LimitExceeded, match="name them once"):
        read(mixed, limits=Limits(max_query_memory=24 * KB), **given)


def test_damage_to_a_long_document_is_found_with_its_line(monkeypatch):
    monkeypatch.setattr(checking, "RUN_SIZE", 300)
    chance = random.Random(0)
    text = json.dumps(SHAPES["named last"](lambda: nodes(chance, 20)), indent=1)
    for at in [at for at, character in enumerate(text) if character in "[]{},"][::2]:
        for damaged in (text[:at] + text[at + 1 :], text[: at + 1] + text[at:], text[: at or 1]):
            try:
                json.loads(damaged)
            except ValueError:
                with pytest.raises(BadDocument):
                    read(damaged, JSON_LD, lenient=True)
    lines = text.split("\n")
    for number in [number for number, line in enumerate(lines, 1) if '"id": "e:' in line]:
        damaged = [*lines[: number - 1], '"id": nonsense,', *lines[number:]]
        with pytest.raises(BadDocument, match=f"line {number}:"):
            read("\n".join(damaged))


def test_one_long_object_is_held_to_the_limit_on_memory(monkeypatch):
    monkeypatch.setattr(checking, "RUN_SIZE", 300)
    text = json.dumps({"@context": CONTEXT, "e:parts": nodes(random.Random(0))})
    assert len(read(text)) > 100
    with pytest.raises(LimitExceeded, match=r"--max-query-memory.*@graph"):
        read(text, limits=SMALL_MEMORY)
