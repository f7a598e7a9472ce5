"""The SPARQL entailment tests that allow RDFS or OWL 2 RL, and the RL tests of the OWL 2 suite."""

import re
import tarfile

import pyoxigraph as ox
import pytest

from atlas.rdf.reading.checking import term_text
from tests.support.served import served
from tests.w3c import manifests
from tests.w3c.comparing import canonical
from tests.w3c.sparql_suites import expected, read_results

SD, TEST = "http://www.w3.org/ns/sparql-service-description#", "http://www.w3.org/2007/OWL/testOntology#"
MANIFEST = "sparql/sparql11/entailment/manifest.ttl"
REFLEXIVE = dict.fromkeys(
    ("paper-sparqldl-Q1-rdfs", "rdfs05", "rdfs11", "sparqldl-02", "sparqldl-03"),
    "inference=rdfs leaves out that every class and property is below itself",
)
EXEMPT = {"rdfs": REFLEXIVE, "owl": {}}


@pytest.fixture(scope="module")
def node(tmp_path_factory):
    with served(tmp_path_factory.mktemp("entailment")) as running:
        yield running


def allowing(inference):
    def allows(entry):
        action = entry.get("mf:action")
        regimes, profiles = (
            [each.value for each in action.items(SD + name) or action.all(SD + name)]
            for name in ("entailmentRegime", "EntailmentProfile")
        )
        if inference == "rdfs":
            return any(each.endswith("/RDFS") for each in regimes)
        return any(each.endswith("RDF-Based") for each in regimes) and any(
            each.endswith("/RL") for each in profiles
        )

    return [
        pytest.param(inference, *case.values, id=f"{inference}-{case.id}", marks=case.marks)
        for case in manifests.cases(
            MANIFEST, exempt={f"entailment/{name}": why for name, why in EXEMPT[inference].items()}
        )
        if case.values[0] is None or allows(case.values[0])
    ]


@pytest.mark.parametrize(("inference", "entry"), [*allowing("rdfs"), *allowing("owl")])
def test_sparql_entailment(node, inference, entry):
    action = entry.get("mf:action")
    node.emptied()
    for file in action.all("qt:data"):
        node.publish(file.text, base=file.value)
    query = action.get("qt:query")
    found = read_results(
        node.post("/query", query.text, inference=inference, base=query.value).ok().body, ".srj"
    )
    wanted = expected(entry.get("mf:result"))
    assert found == wanted if isinstance(wanted, bool) else canonical(found[1]) == canonical(wanted[1])


def rl_cases(public_data):
    """Each RL test's name, its kinds, and its ontologies in RDF/XML by their roles."""
    with tarfile.open(public_data / "w3c" / "owl2.tar.xz") as archive:
        (member,) = [each for each in archive if each.name.endswith("all.rdf")]
        text = archive.extractfile(member).read()
    about = {}
    for quad in ox.parse(
        re.sub(rb"'(http[^']*)'>", rb'"\1">', text, count=4), ox.RdfFormat.RDF_XML, lenient=True
    ):
        about.setdefault(quad.subject, {}).setdefault(quad.predicate.value.rpartition("#")[2], []).append(
            quad.object.value.removeprefix(TEST)
        )
    for case in about.values():
        case["imported"] = [
            about[ox.NamedNode(each)]["rdfXmlInputOntology"][0] for each in case.get("importedOntology", ())
        ]
    return [
        case for case in about.values() if "RL" in case.get("profile", ()) and "rdfXmlPremiseOntology" in case
    ]


def entails(node, document):
    """Blank nodes stand for anything, and an ontology's header for nothing."""
    triples = [
        quad.triple for quad in ox.parse(document, ox.RdfFormat.RDF_XML, base_iri="urn:base", lenient=True)
    ]
    patterns = [
        " ".join(map(term_text, each)) for each in triples if not str(each.object).endswith("#Ontology>")
    ]
    return node.ask(f"ASK {{ {' . '.join(patterns)} }}", inference="owl")


def test_owl_2_rl_scores(node, public_data):
    passed = {}
    for case in rl_cases(public_data):
        node.emptied()
        for document in (case["rdfXmlPremiseOntology"][0], *case["imported"]):
            headers = {"Content-Type": "application/rdf+xml"}
            node.post("/publish", document, headers, base="urn:base", lenient="true").ok()
        is_consistent = node.get("/consistency").ok().json["consistent"]
        for kind in case["type"]:
            if kind.endswith("onsistencyTest"):
                outcome = is_consistent == (kind == "ConsistencyTest")
            elif kind == "PositiveEntailmentTest":
                outcome = entails(node, case["rdfXmlConclusionOntology"][0])
            elif kind == "NegativeEntailmentTest":
                outcome = not entails(node, case["rdfXmlNonConclusionOntology"][0])
            else:
                continue
            passed.setdefault(kind, {})[case["identifier"][0]] = outcome
    scores = {kind: (sum(each.values()), len(each)) for kind, each in passed.items()}
    # The other entailments are beyond the profile's rules, or rest on axiomatic statements.
    assert scores == {
        "ConsistencyTest": (75, 75),
        "InconsistencyTest": (11, 11),
        "NegativeEntailmentTest": (6, 6),
        "PositiveEntailmentTest": (11, 29),
    }
