"""The W3C's SPARQL Protocol and Graph Store Protocol suites, replayed from their manifests."""

from urllib.parse import quote

import pytest
import rdflib
from rdflib.compare import isomorphic

from tests.w3c.manifests import cases

STATUSES = {"OK": 200, "Created": 201, "NoContent": 204, "NotFound": 404}
RESULT_TYPES = {"application/sparql-results+json", "application/sparql-results+xml"}
FORMATS = {
    "boolean": RESULT_TYPES,
    "tabular": RESULT_TYPES | {"text/csv", "text/tab-separated-values"},
    "RDF": {"application/rdf+xml", "text/turtle", "application/n-triples"},
}


def headers_of(message):
    return {
        each.get("ht:fieldName").value: each.get("ht:fieldValue").value
        for each in message.items("ht:headers")
    }


def body_of(message):
    if body := message.get("ht:body"):
        encoding = body.get("cnt:characterEncoding")
        return body.get("cnt:chars").value.encode(encoding.value if encoding else "utf-8")
    return None


def check(reply, expected):
    names = [status.value.rpartition("#")[2] for status in expected.all("mf:expectedStatus")]
    assert f"StatusCode{reply.status // 100}xx" in names or reply.status in map(STATUSES.get, names), (
        reply.body
    )
    if kind := expected.get("mf:expectedFormat"):
        assert reply.type in FORMATS[kind.value]
    if truth := expected.get("mf:expectedBoolean"):
        assert reply.json["boolean"] is (truth.value == "true")
    for name, value in headers_of(expected).items():
        assert reply.headers[name] == value
    if body := body_of(expected):
        assert isomorphic(
            *(rdflib.Graph().parse(data=data, format=reply.type) for data in (reply.body, body))
        )


@pytest.mark.parametrize(
    "entry",
    cases("sparql/sparql11/protocol/manifest.ttl", "sparql/sparql11/graph-store-protocol/manifest.ttl"),
)
def test_suite(atlas, entry):
    for data in entry.all("ut:graphData"):
        atlas.publish(data.get("ut:graph").text, graph=data.get("rdfs:label").value)
    requests = entry.get("mf:action").items("ht:requests")
    assert requests
    location = ""
    for request in requests:
        path = request.get("ht:absolutePath").value.replace("$LOCATION$", quote(location, safe=""))
        path = path.replace("/sparql/", "/sparql", 1).replace("/gsp", "/store", 1)
        reply = atlas.send(request.get("ht:methodName").value, path, body_of(request), headers_of(request))
        check(reply, request.get("ht:resp"))
        if request.get("ht:resp").get("mf:expectedLocation"):
            location = reply.headers["Location"]
