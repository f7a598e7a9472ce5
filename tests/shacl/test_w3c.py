"""The SHACL 1.0 suite, on three nodes."""

import tarfile

import rdflib
from rdflib import RDF, SH

from tests.shacl.reports import results, results_of

MF = rdflib.Namespace("http://www.w3.org/2001/sw/DataAccess/tests/test-manifest#")
SHT = rdflib.Namespace("http://www.w3.org/ns/shacl-test#")
BASE = "http://example.org/suite/"
EXEMPT = {"sparql/pre-binding/shapesGraph-001.ttl": "$shapesGraph is optional, and is refused"}


def test_the_suite(three, public_data, monkeypatch):
    monkeypatch.setattr(rdflib, "NORMALIZE_LITERALS", False)
    with tarfile.open(public_data / "w3c" / "shacl.tar.xz") as archive:
        files = {
            BASE + each.name.partition("tests/")[2]: archive.extractfile(each).read()
            for each in archive
            if each.isfile()
        }
    failed, count = {}, 0
    for address, text in files.items():
        manifest = (
            rdflib.Graph().parse(data=text, publicID=address, format="turtle")
            if b"sht:Validate" in text
            else ()
        )
        for test in manifest and manifest.subjects(RDF.type, SHT.Validate):
            data, shapes = (
                str(manifest.value(manifest.value(test, MF.action), each))
                for each in (SHT.dataGraph, SHT.shapesGraph)
            )
            three.emptied().publish(files[data], base=data)
            reply = three.post("/shacl", files[shapes], {"Accept": "application/n-triples"}, base=shapes)
            wanted, count = manifest.value(test, MF.result), count + 1
            if wanted == SHT.Failure or reply.status != 200:
                is_right = wanted == SHT.Failure and reply.status == 400
            else:
                report = rdflib.Graph().parse(data=reply.body, format="nt")
                messages = set(manifest.objects(wanted, SH.result / SH.resultMessage))
                is_right = results_of(report) == results(manifest, wanted) and messages <= set(
                    report.objects(None, SH.resultMessage)
                )
            if not is_right:
                failed[address.removeprefix(BASE)] = reply.text[:300]
    assert count == 121 and failed.keys() == EXEMPT.keys(), failed
