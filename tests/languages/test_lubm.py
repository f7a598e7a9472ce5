"""LUBM(1) on five processes that share no data."""

import json
import lzma
import urllib.parse
import urllib.request

import pytest

from tests.support.processes import Cluster

UB = "http://swat.cse.lehigh.edu/onto/univ-bench.owl#"
DEPARTMENT = "http://www.Department0.University0.edu"
COURSE, AUTHOR = f"{DEPARTMENT}/GraduateCourse0", f"{DEPARTMENT}/AssistantProfessor0"

TPQL = {
    f"?x : (?x, rdf:type, ub:GraduateStudent) AND (?x, ub:takesCourse, <{COURSE}>)": 4,
    f"?x : (?x, rdf:type, ub:Publication) AND (?x, ub:publicationAuthor, <{AUTHOR}>)": 6,
    "?x : (?x, rdf:type, ub:UndergraduateStudent)": 5916,
}
RQL = {
    f"select X from ub:GraduateStudent{{X}}.ub:takesCourse{{C}} where C = &{COURSE}": 4,
    f"select X from ub:Publication{{X}}.ub:publicationAuthor{{A}} where A = &{AUTHOR}": 6,
    "select X from ub:UndergraduateStudent{X}": 5916,
}
RDFS_ROWS = [4, 0, 6, 34, 719, 5916, 59, 5916, 103, 0, 0, 0, 0, 5916]

_direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def post(url, body, headers, **options):
    request = urllib.request.Request(f"{url}?{urllib.parse.urlencode(options)}", body, headers)
    with _direct.open(request, timeout=120) as response:
        return response.read()


def count_rows(url, text, **options):
    headers = {"Content-Type": "text/plain", "Accept": "text/tab-separated-values"}
    return len(post(f"{url}/query", text.encode(), headers, **options).splitlines()) - 1


@pytest.fixture(scope="module")
def cluster(public_data, tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("lubm"), 5, "--replicas", "1") as cluster:
        data = lzma.decompress((public_data / "lubm" / "lubm-1.nt.xz").read_bytes())
        reply = post(f"{cluster.urls[0]}/publish", data, {"Content-Type": "application/n-triples"})
        assert json.loads(reply)["statements"] >= 100_543
        ontology = (public_data / "lubm" / "univ-bench.owl").read_bytes()
        post(f"{cluster.urls[1]}/publish", ontology, {"Content-Type": "application/rdf+xml"})
        yield cluster


def test_the_data_is_spread_over_all_five(cluster):
    entries = [node.status()["entries"] for node in cluster.nodes]
    assert sum(entries) >= 3 * 100_543
    assert min(entries) > sum(entries) / 20


@pytest.mark.parametrize("algorithm", ["auto", "qc", "sbv"])
def test_queries_1_3_and_14_through_every_node(cluster, algorithm):
    texts = {f"PREFIX ub: <{UB}> {text}": rows for text, rows in TPQL.items()}
    texts |= {f"{text} using namespace ub=&{UB}": rows for text, rows in RQL.items()}
    for url in cluster.urls:
        assert {text: count_rows(url, text, algorithm=algorithm) for text in texts} == texts


@pytest.mark.parametrize("algorithm", ["auto", "qc", "sbv"])
def test_the_reference_queries_under_rdfs(cluster, public_data, algorithm):
    texts = [(public_data / "lubm" / "reference" / f"q{number}.rq").read_text() for number in range(1, 15)]
    found = [
        count_rows(cluster.urls[at % 5], text, algorithm=algorithm, inference="rdfs")
        for at, text in enumerate(texts)
    ]
    assert found == RDFS_ROWS
