"""The blocking and the asyncio store, against a real node."""

import asyncio
import gzip
import io
import pickle
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, date, datetime

import polars as pl
import pytest
import rdflib
from rdflib import BNode, Literal, URIRef
from rdflib.compare import isomorphic

import atlas
import atlas.aio

XSD = rdflib.Namespace(str(rdflib.XSD))
TURTLE = '@prefix : <a:> .\n:s :p "żółw🐢", [ :q 1 ] .\n'
EVERYTHING = "CONSTRUCT WHERE { ?s ?p ?o }"


@pytest.fixture
def store(url, connect):
    with connect(url, secret="the owner's") as store:
        yield store


def test_every_kind_of_source_is_published_alike(store, graph, tmp_path):
    expected = rdflib.Graph().parse(data=TURTLE, format="turtle")
    (packed := tmp_path / "DATA.TTL.gz").write_bytes(gzip.compress(TURTLE.encode("utf-16")))
    (misnamed := tmp_path / "ontology.owl").write_text(TURTLE)
    declared = expected.serialize(format="xml").replace("utf-8", "ISO-8859-1")  # text is already decoded
    sources = [
        packed,
        str(misnamed),
        TURTLE,
        declared,
        io.StringIO(TURTLE),
        io.BytesIO(TURTLE.encode()),
        expected,
    ]
    for number, source in enumerate(sources):
        assert store.publish(source, graph=f"{graph}/{number}") == atlas.Published(3, [], 0)
        assert isomorphic(store.query(EVERYTHING, graph=f"{graph}/{number}").to_graph(), expected)
    assert store.publish("").statements == 0
    with pytest.raises(FileNotFoundError):
        store.publish("missing.ttl")


def test_a_faulty_document_stores_nothing_unless_lenient(store, graph):
    text = '<a:s> <a:p> "é" .\n<a:s> <a:p> <a b> .\n'.encode("cp1252")
    with pytest.raises(atlas.BadDocument, match=r"line 1.*code page"):
        store.publish(text, graph=graph)
    with pytest.raises(atlas.BadDocument) as refusal:
        store.publish(text, graph=graph, encoding="cp1252")
    assert (refusal.value.line, refusal.value.column) == (2, 13)
    assert not store.query(EVERYTHING, graph=graph)
    published = store.publish(text, graph=graph, encoding="cp1252", lenient=True)
    assert (published.statements, published.skipped_count, published.skipped[0]["line"]) == (1, 1, 2)


def test_terms_come_back_as_written(store, graph):
    written = [
        ("007", XSD.integer),
        ("n/a", XSD.integer),
        ("1.0E0", XSD.double),
        (" a  b", XSD.token),
        ("1", XSD.boolean),
    ]
    objects = ", ".join(f'"{lexical}"^^<{datatype}>' for lexical, datatype in written)
    store.publish(f'<a:s> <a:p> {objects}, "a\\tb\\n\\"c\u2028"@en-GB, "" .', graph=graph)
    found = {
        (str(o), o.datatype or o.language) for (o,) in store.query("SELECT ?o { ?s ?p ?o }", graph=graph)
    }
    assert found == {*written, ('a\tb\n"c\u2028', "en-gb"), ("", None)}


def test_rows_and_booleans(store):
    result = store.query("SELECT ?count ?none { VALUES ?count { 7 } }")
    (row,) = result
    assert result.variables == ("count", "none")
    assert row.count == row["count"] == row[0] == Literal(7) and row.none is None
    assert pickle.loads(pickle.dumps(row)).asdict() == {"count": Literal(7), "none": None}
    with pytest.raises(AttributeError, match="count, none"):
        row.missing  # noqa: B018
    assert store.query("ASK {}") and not store.query("ASK { FILTER(false) }")
    assert list(store.query("SELECT * {}")) == [()]
    assert list(store.query("SELECT ?x {}")) == [(None,)]


def test_parameters_stay_values(store, graph):
    store.publish("<a:kept> <a:p> [] .", graph=graph)
    for value in (
        '" } ; DROP ALL # +%2B\n\\',
        16,
        2.5,
        True,
        date(2007, 4, 30),
        Literal("x", "en"),
        URIRef("a:é"),
    ):
        store.update("INSERT { <a:s> <a:p> ?v } WHERE {}", parameters={"v": value}, graph=graph)
        (row,) = store.query("SELECT ?s ?v { ?s ?p ?v }", parameters={"v": value}, graph=graph)
        assert row == (URIRef("a:s"), value if isinstance(value, URIRef) else Literal(value))
    ((node,),) = store.query("SELECT ?o { <a:kept> ?p ?o }", graph=graph)
    assert isinstance(node, BNode) and store.query("ASK { ?s ?p ?o }", parameters={"o": node}, graph=graph)
    with pytest.raises(atlas.BadInput):
        store.query(EVERYTHING, parameters={"s": URIRef("a:s> <a:p")})
    with pytest.raises(TypeError):
        store.query(EVERYTHING, parameters={"s": None})


def test_a_frame_has_types_only_where_every_value_fits(store):
    result = store.query(f"""PREFIX xsd: <{XSD}> SELECT * {{ VALUES (?i ?f ?b ?d ?t ?text ?huge ?ill) {{
        (007 1 true "2007-04-30"^^xsd:date "2007-04-30T12:00:00+02:00"^^xsd:dateTime <a:b> {"9" * 30} 1)
        (UNDEF "-INF"^^xsd:double false UNDEF "2007-04-30T00:00:00.5Z"^^xsd:dateTime "a\\n"@en 1 "?"^^xsd:int)
    }} }} ORDER BY DESC(?b)""")
    frame = result.to_polars()
    assert frame.to_dict(as_series=False) == {
        "i": [7, None],
        "f": [1.0, float("-inf")],
        "b": [True, False],
        "d": [date(2007, 4, 30), None],
        "t": [datetime(2007, 4, 30, 10, tzinfo=UTC), datetime(2007, 4, 30, 0, 0, 0, 500_000, UTC)],
        "text": ["a:b", "a\n"],
        "huge": ["9" * 30, "1"],
        "ill": ["1", "?"],
    }
    assert frame["i"].dtype == pl.Int64
    assert result.to_polars(typed=False)["text"].to_list() == ["<a:b>", '"a\\n"@en']
    assert store.query("SELECT ?x { FILTER(false) }").to_polars().shape == (0, 1)


def test_the_notebook_view_keeps_text_as_text(store):
    page = store.query('SELECT ("<script>alert(1)</script>" AS ?x) {}')._repr_html_()
    assert "<script" not in page and "&lt;script&gt;" in page


def test_errors_are_typed(store, url, graph, connect):
    with pytest.raises(atlas.BadQuery) as refusal:
        store.query("SELECT * {\n ?s missing:p ?o }")
    assert (refusal.value.line, refusal.value.column) == (2, 5)
    assert store.update("INSERT DATA { <a:s> <a:p> 1 }", graph=graph) == atlas.Updated(1, 0, 0)
    with connect(url, secret="żółw\r\nX: y") as stranger, pytest.raises(atlas.Forbidden):
        stranger.update("DELETE DATA { <a:s> <a:p> 1 }", graph=graph)
    with connect(url + "/elsewhere") as lost, pytest.raises(atlas.NotFound):
        lost.status()
    for wrong in ("ftp://127.0.0.1", "http://127.0.0.1:port", "http://me:secret@127.0.0.1"):
        with pytest.raises(atlas.BadInput):
            connect(wrong)


def test_explain_status_and_paths(store, graph):
    store.publish("<a:x> <a:p> <a:y> . <a:z> <a:q> <a:y> .", graph=graph)
    report = store.explain("SELECT * { ?s <a:p> ?o }", graph=graph, algorithm="qc")
    assert report["steps"][0]["nodes"] == [store.status()["id"]]
    paths = store.paths("a:x", "a:z", graph=graph)
    assert (paths.count, paths.complete) == (1, True)
    assert [[str(p) for _, p, _ in path] for path in paths] == [["a:p", "a:q"]]


def test_a_subscription_ends_with_its_store(store, graph):
    changes = store.subscribe("SELECT ?o { ?s ?p ?o }", graph=graph, parameters={"s": URIRef("a:s")})
    assert next(changes).kind == "snapshot"
    for verb, kind in (("INSERT", "added"), ("DELETE", "removed")):
        store.update(verb + " DATA { <a:s> <a:p> 1 . <a:other> <a:p> 2 }", graph=graph)
        change = next(changes)
        assert (change.kind, list(change.rows)) == (kind, [(Literal(1),)])
    store.close()
    assert list(changes) == []


async def test_closing_a_store_wakes_whoever_waits_for_a_change(url, graph):
    blocking, awaiting = atlas.connect(url), atlas.aio.connect(url)
    first, second = (store.subscribe("SELECT * { ?s ?p ?o }", graph=graph) for store in (blocking, awaiting))
    assert next(first).kind == (await anext(second)).kind == "snapshot"
    waiting = asyncio.gather(asyncio.to_thread(next, first, None), anext(second, None))
    await awaiting.status()
    blocking.close()
    await awaiting.close()
    assert await waiting == [None, None]


def test_threads_share_a_store(url):
    with atlas.connect(url) as store, ThreadPoolExecutor(8) as pool:
        found = pool.map(
            lambda n: store.query("SELECT ?n {}", parameters={"n": n})[0].n.toPython(), range(100)
        )
        assert list(found) == list(range(100))


async def test_embedded_stores_keep_their_data_and_its_owners_through_a_dump(tmp_path):
    with atlas.open(tmp_path / "first", secret="mine") as store:  # inside a running loop, as in a notebook
        store.publish(TURTLE)
        with pytest.raises(atlas.CannotStart):
            atlas.open(tmp_path / "first")
    async with atlas.aio.open(tmp_path / "first") as store:
        before = set(await store.query(EVERYTHING))
        await store.dump(tmp_path / "backup")
    async with atlas.aio.open(tmp_path / "second", secret="not mine") as store:
        assert await store.restore(tmp_path / "backup") == len(before) == 3
        assert set(await store.query(EVERYTHING)) == before
        with pytest.raises(atlas.Forbidden):
            await store.update("CLEAR DEFAULT")
    with pytest.raises(atlas.AtlasError, match="closed"):
        await store.status()


def test_both_stores_have_the_same_methods():
    blocking, awaited = (
        {name for name in vars(kind) if name[0] != "_"} for kind in (atlas.Store, atlas.aio.Store)
    )
    assert blocking == awaited
