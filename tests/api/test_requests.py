"""Requests as clients really send them."""

import gzip
import lzma
import random
import re
import zlib

import pytest
import rdflib

from atlas.limits import Limits
from tests.api.conftest import ALLOWED_ORIGIN
from tests.support.served import served

FORM = {"Content-Type": "application/x-www-form-urlencoded;charset=UTF-8"}
ONE = "<urn:s> <urn:p> <urn:o> .\n"
SELECT, CONSTRUCT = "SELECT * { ?s ?p ?o }", "CONSTRUCT WHERE { ?s ?p ?o }"
JSON, XML = "application/sparql-results+json", "application/sparql-results+xml"


def integer(number):
    return f'"{number}"^^<http://www.w3.org/2001/XMLSchema#integer>'


@pytest.mark.parametrize(
    ("text", "accept", "expected"),
    [
        (SELECT, None, JSON),
        (SELECT, "*/*", JSON),
        (SELECT, "application/json", JSON),
        (SELECT, "text/*, text/csv;q=0", "text/tab-separated-values"),
        (SELECT, f"{JSON};q=0.5, {XML}", XML),
        (SELECT, "*/*, TEXT/CSV", "text/csv"),
        (SELECT, "text/html, image/gif, *; q=.2, */*; q=.2", JSON),
        (SELECT, "text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8", "text/html"),
        (SELECT, "text/html;q=0.5, text/csv", "text/csv"),
        (CONSTRUCT, "text/html", "text/html"),
        (CONSTRUCT, None, "text/turtle"),
        (CONSTRUCT, JSON, "text/turtle"),
        (CONSTRUCT, f"{XML}, text/turtle;q=0.5, application/rdf+xml;q=0.8", "application/rdf+xml"),
    ],
)
def test_negotiation(atlas, text, accept, expected):
    assert atlas.get("/sparql", accept and {"Accept": accept}, query=text).ok().type == expected


def test_an_accept_that_cannot_be_met_lists_the_formats(atlas):
    assert "text/csv" in atlas.get("/query", {"Accept": "image/png"}, query=SELECT).problem(406)


def test_an_update_is_never_406(atlas):
    assert atlas.post("/sparql", "update=CLEAR+ALL", {**FORM, "Accept": XML}).status == 200


@pytest.mark.parametrize("statements", [50, 5_000])
def test_answers_are_gzipped_on_request(atlas, statements):
    atlas.publish("".join(f"<urn:s> <urn:p> {number} .\n" for number in range(statements)))
    text = SELECT + " ORDER BY ?o"
    plain = atlas.post("/query", text, {"Accept-Encoding": "gzip;q=0"})
    packed = atlas.post("/query", text, {"Accept-Encoding": "br, gzip"})
    assert packed.headers["Content-Encoding"] == "gzip"
    assert gzip.decompress(packed.body) == plain.body
    assert len(plain.json["results"]["bindings"]) == statements


def test_a_form_is_decoded_once(atlas):
    reply = atlas.post("/sparql", "query=SELECT+(%22%2B1%2520%22+AS+%3Fx)+%7B%7D", FORM)
    assert reply.json["results"]["bindings"][0]["x"]["value"] == "+1%20"


@pytest.mark.parametrize(
    ("encoding", "content_type"),
    [("utf-8", "text/plain"), ("utf-8-sig", ""), ("utf-16", ""), ("gb18030", "text/plain; charset=GB18030")],
)
def test_query_text_encodings(atlas, encoding, content_type):
    text = 'ASK { FILTER (STRLEN("żółw🐢") = 5) }\r\n'.encode(encoding)
    assert atlas.post("/query", text, {"Content-Type": content_type}).ok().json["boolean"]


def test_a_legacy_code_page_is_read_only_when_named(atlas):
    document = f'{ONE}<urn:s> <urn:p> "café" .'.encode("cp1252")
    refused = atlas.post("/publish", document, {"Content-Type": "text/turtle"})
    assert (refused.status, refused.json["line"]) == (400, 2)
    atlas.post("/publish", document, {"Content-Type": "text/turtle; charset=windows-1252"}).ok()
    assert atlas.ask('ASK { ?s ?p "café" }')
    assert "charset" in atlas.post("/query", 'ASK { ?s ?p "café" }'.encode("cp1252")).problem(400)


def test_unknown_parameters_and_a_long_get(atlas):
    text = "ASK { VALUES ?x { " + " ".join(f"<urn:value:{number}>" for number in range(2_000)) + " } }"
    assert atlas.get("/sparql", query=text, format="json", output="json", results="json").json["boolean"]


@pytest.mark.parametrize(
    ("name", "value"),
    [("lang", "sql"), ("algorithm", "fast"), ("timeout", "nan"), ("graph", "no iri"), ("explain", "maybe")],
)
def test_a_wrong_option_is_named(atlas, name, value):
    assert f"{name} is {value!r}" in atlas.post("/query", SELECT, **{name: value}).problem(400)


def test_a_syntax_error_has_its_place(atlas):
    reply = atlas.post("/query", "SELECT * {\n  ?s ?p “x” }", lang="sparql")
    reply.problem(400)
    assert (reply.json["line"], reply.json["column"]) == (2, 9)


def test_unknown_routes_and_methods(atlas):
    assert "/openapi.json" in atlas.get("/nowhere").problem(404)
    atlas.get("/console/..%2Fapi%2Fcall.py").problem(404)
    reply = atlas.get("/update")
    reply.problem(405)
    assert reply.headers["Allow"] == "POST"


@pytest.mark.parametrize("content_type", ["text/plain", FORM["Content-Type"], "application/octet-stream"])
def test_a_vague_type_is_found_from_the_content(atlas, content_type):
    document = rdflib.Graph().parse(data=ONE + "<urn:s> <urn:x/p> 1 .").serialize(format="json-ld")
    assert atlas.post("/publish", document, {"Content-Type": content_type}).ok().json["statements"] == 2


def test_content_codings(atlas):
    members = gzip.compress(ONE.encode()) + gzip.compress(b"<urn:s> <urn:p> <urn:two> .\n")
    assert atlas.post("/publish", members, {"Content-Encoding": "gzip"}).json["statements"] == 2
    assert atlas.publish(lzma.compress(ONE.encode()))["statements"] == 1
    for coding, pack in (("gzip", gzip.compress), ("deflate", zlib.compress)):
        assert atlas.post("/query", pack(b"ASK {}"), {"Content-Encoding": coding}).json["boolean"]
    atlas.post("/update", gzip.compress(b"CLEAR ALL")[:-4], {"Content-Encoding": "gzip"}).problem(400)
    for path in ("/publish", "/query", "/update"):
        assert "rot13" in atlas.post(path, ONE, {"Content-Encoding": "rot13"}).problem(415)
    atlas.post("/publish", ONE, {"Content-Type": "image/png"}).problem(415)


def test_a_fault_stores_nothing_unless_lenient(atlas):
    document = f"{ONE}<urn:s> <urn:p> <not an iri> .\n<urn:s> <urn:p> <urn:last> .\n"
    typed = {"Content-Type": "application/n-triples"}
    assert atlas.post("/publish", document, typed).json["line"] == 2
    assert atlas.rows(SELECT) == []
    report = atlas.post("/publish", document, typed, lenient="true").json
    assert (report["statements"], [fault["line"] for fault in report["skipped"]]) == (2, [2])
    assert atlas.publish("") == {"statements": 0, "skipped": []}


def test_a_bad_part_stores_none_of_a_multipart_upload(atlas):
    def body(*parts):
        opening = '--cut\r\nContent-Disposition: form-data; name="f"; filename="f.ttl"\r\n\r\n'
        return "".join(f"{opening}{part}\r\n" for part in parts) + "--cut--\r\n"

    multipart = {"Content-Type": "multipart/form-data; boundary=cut"}
    atlas.post("/publish", body(ONE, "<urn:s> ."), multipart).problem(400)
    atlas.post("/publish", body(ONE, ONE)[:-12], multipart).problem(400)
    atlas.post("/publish", body(ONE), {"Content-Type": "multipart/form-data"}).problem(400)
    assert atlas.rows(SELECT) == []
    atlas.post("/publish", body("_:n <urn:p> 1 .", "", "_:n <urn:p> 1 ."), multipart).ok()
    assert len(atlas.rows(SELECT)) == 2


def test_blank_nodes_are_new_for_each_document_but_not_for_a_retry(atlas):
    document = "_:n <urn:p> [] ."
    for client in atlas.clients:
        client.post("/publish", document, {"Idempotency-Key": "first"}).ok()
    assert len(atlas.rows(SELECT)) == 1
    atlas.publish(document)
    atlas.publish(document)
    assert len({subject for subject, _, _ in atlas.rows(SELECT)}) == 3


def test_graph_options(atlas):
    for name in ("a", "b"):
        atlas.publish(f"{ONE}<urn:s> <urn:in> <urn:{name}> .", graph=f"urn:{name}")
    assert atlas.rows(SELECT) == []
    assert len(atlas.rows(SELECT, **{"union-default-graph": "true"})) == 3
    assert len(atlas.rows("?s, ?o : (?s, ?p, ?o)")) == 3
    assert atlas.rows("?o : (?s, <urn:in>, ?o)", graph="urn:b") == [("<urn:b>",)]
    atlas.update("insert &<urn:in>(&urn:s, &urn:rul)", graph="urn:b", lang="rul")
    atlas.update("DELETE { ?s <urn:p> ?o } INSERT { ?o <urn:p> ?s } WHERE { ?s <urn:p> ?o }", graph="urn:b")
    assert [row[2] for row in atlas.rows(SELECT, graph="urn:b")] == ["<urn:s>", "<urn:b>", "<urn:rul>"]
    assert len(atlas.rows(SELECT, graph="urn:a")) == 2


def test_the_store_with_no_graph_is_the_whole_dataset(atlas):
    quads = f"{ONE}<urn:s> <urn:p> <urn:o> <urn:g> .\n"
    atlas.post("/store", quads, {"Content-Type": "application/n-quads"}).ok()
    assert sorted(atlas.get("/store").text.splitlines()) == quads.splitlines()
    atlas.send("DELETE", "/store").problem(400)


def test_a_refused_put_keeps_the_graph(atlas):
    atlas.using("owner").publish(ONE, graph="urn:g")
    atlas.using("owner").send("PUT", "/store", "<urn:s> .", graph="urn:g").problem(400)
    atlas.using("other").send("PUT", "/store", "<urn:a> <urn:b> 1 .", graph="urn:g").problem(403)
    assert atlas.get("/store", {"Accept": "application/n-triples"}, graph="urn:g").text == ONE


def test_only_the_spreadsheet_download_alters_cells(atlas):
    text, csv = 'SELECT ("=1+1" AS ?x) {}', {"Accept": "text/csv"}
    assert atlas.post("/query", text, csv).text == "x\r\n=1+1\r\n"
    assert "'=1+1" in atlas.post("/query", text, csv, spreadsheet="true").text


def test_long_is_not_deep(tmp_path):
    with served(tmp_path, limits=Limits(max_query_seconds=240)) as atlas:
        statements = "".join(f"<urn:s:{number}> <urn:p> {number} .\n" for number in range(100_000))
        assert atlas.update(f"INSERT DATA {{ {statements} }}")["inserted"] == 100_000
        values = " ".join(f"<urn:s:{number}>" for number in range(10_000))
        assert atlas.rows(f"SELECT (COUNT(*) AS ?n) {{ VALUES ?s {{ {values} }} ?s ?p ?o }}") == [
            (integer(10_000),)
        ]
        arms = " UNION ".join(f"{{ <urn:s:{number}> ?p ?o }}" for number in range(500))
        assert len(atlas.rows(f"SELECT ?o {{ {arms} }}")) == 500


def test_explain(atlas):
    atlas.publish(ONE)
    report = atlas.post("/query", "?o : (<urn:s>, <urn:p>, ?o)", explain="true", algorithm="qc").json
    assert (report["algorithm"], [step["rows"] for step in report["steps"]]) == ("qc", [1])


def test_service_description(atlas):
    described = rdflib.Graph().parse(atlas.url + "/sparql")
    sd = rdflib.Namespace("http://www.w3.org/ns/sparql-service-description#")
    assert str(next(described.objects(None, sd.endpoint))) == atlas.url + "/sparql"
    assert (None, sd.supportedLanguage, sd.SPARQL11Update) in described


def test_cors(atlas):
    origin = {"Origin": ALLOWED_ORIGIN}
    asking = {"Access-Control-Request-Method": "POST", "Access-Control-Request-Headers": "x-requested-with"}
    preflight = atlas.send("OPTIONS", "/update", None, origin | asking).ok()
    assert {"authorization", "x-requested-with"} <= set(
        preflight.headers["Access-Control-Allow-Headers"].split(", ")
    )
    for reply in (preflight, atlas.post("/query", "ASK {}", origin), atlas.post("/query", "(", origin)):
        assert reply.headers["Access-Control-Allow-Origin"] == ALLOWED_ORIGIN


AWKWARD = ["", " ", "%", "%ff", "\\", "<", '"', "é", "-1", "1e999", "9" * 30, "a;b=c", "urn:x", "_:b", "true"]
AWKWARD_HEADERS = {
    "Accept": ["text/csv;q=nan", ";;,,", "*/*;q=-1", "text/turtle", "é"],
    "Content-Type": [
        *(f"text/plain; charset={name}" for name in ("punycode", "hex", "utf-7", '"', "é", "undefined")),
        *("multipart/form-data; boundary=", "multipart/form-data; boundary=x", "/", FORM["Content-Type"]),
    ],
    "Content-Encoding": ["gzip", "deflate", "gzip, gzip", "é"],
    "Authorization": ["Basic é", "Basic ", "Bearer é", "Basic //8="],
    "Host": ["", "[", "a b", "é", "localhost:port"],
    "Origin": ["é", ALLOWED_ORIGIN],
    "Idempotency-Key": ["é"],
}


def test_no_malformed_request_is_the_nodes_fault(atlas):
    """Every route that the description lists, with awkward values in its parameters and headers."""
    chance = random.Random(1)
    operations = [
        (method.upper(), re.sub(r"\{\w+\}", "x", path), [each["name"] for each in operation["parameters"]])
        for path, methods in atlas.get("/openapi.json").json["paths"].items()
        for method, operation in methods.items()
        if path != "/subscribe" and operation["parameters"]  # a subscription never ends
    ]
    for _ in range(800):
        method, path, names = chance.choice(operations)
        parameters = {name: chance.choice(AWKWARD) for name in names if chance.random() < 0.2}
        headers = {
            name: chance.choice(some) for name, some in AWKWARD_HEADERS.items() if chance.random() < 0.2
        }
        body = chance.choice(
            [ONE, SELECT, "CLEAR ALL", "query=%", "--x\r\n\r\n", "{}", b"\xff\x00", b"\x1f\x8b"]
        )
        reply = atlas.send(method, path, None if method in ("GET", "HEAD") else body, headers, **parameters)
        assert reply.status < 500, (method, path, parameters, headers, body)
