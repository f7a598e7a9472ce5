"""What people type by habit, and systems other than the usual one."""

import json
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
import rdflib

import atlas
from atlas.client import calls
from tests.support.clients import output, run
from tests.support.processes import environment, free_port


@pytest.mark.parametrize("route", ["/sparql", "/query/", "/update", "/store"])
def test_a_url_may_end_in_a_route(url, graph, connect, route):
    with connect(url + route) as store:
        store.publish("<a:s> <a:p> 1 .", graph=graph)
        assert len(store.query("SELECT * { ?s ?p ?o }", graph=graph)) == 1


def test_a_proxy_may_serve_a_node_under_the_name_of_a_route(connect):
    class Proxy(BaseHTTPRequestHandler):
        def do_GET(self):
            body = json.dumps({"healthy": True, "path": self.path}).encode()
            self.send_response(200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

    with HTTPServer(("127.0.0.1", 0), Proxy) as proxy:
        threading.Thread(target=proxy.serve_forever, args=[0.01], daemon=True).start()
        with connect(f"127.0.0.1:{proxy.server_port}/sparql") as store:
            assert store.status()["path"] == "/sparql/status"
        proxy.shutdown()


def test_a_file_may_stand_for_its_text(url, graph, tmp_path):
    def atlas_(*arguments):
        return run(*arguments, "--url", url + "/sparql", "--graph", graph, cwd=tmp_path)

    (tmp_path / "my changes.txt").write_text("INSERT DATA { <a:s> a <a:Report> }", "utf-8-sig")
    (tmp_path / "report.rq").write_text("SELECT ?s { ?s ?p ?o }")
    (tmp_path / "Report").write_text("not the query")
    (tmp_path / "data.ttl").write_text("<a:s> <a:p> 1 .")
    assert "1 statement inserted" in atlas_("update", "my changes.txt").stdout
    assert atlas_("query", "report.rq").stdout == "?s\n<a:s>\n"
    assert "<a:s>" in atlas_("query", "Report").stdout
    assert "reprot.rq: No such file" in atlas_("query", "reprot.rq").stderr
    assert "atlas publish" in atlas_("update", "data.ttl").stderr


def test_a_dump_is_not_given_the_name_of_an_rdf_file(url, connect, tmp_path):
    (kept := tmp_path / "out.nq.gz").write_text("as it was")
    with connect(url) as store, pytest.raises(atlas.BadInput, match=r"not out\.nq\.gz. For RDF"):
        store.dump(kept)
    assert kept.read_text() == "as it was"


def test_status_waits_for_a_settled_network(url, tmp_path):
    assert "settled" in output("status", "--wait", 60, "--url", url)
    assert run("status", "--wait", 0.1, "--url", f"127.0.0.1:{free_port()}").returncode == 1
    assert "For RDF, use" in run("dump", tmp_path / "out.rdf", "--url", url).stderr


def test_a_value_that_python_cannot_hold_is_quiet(url, caplog):
    texts = ["30000-01-01", "-0044-03-15", "2020-01-01T24:00:00", "9" * 5000]
    types = ["date", "date", "dateTime", "integer"]
    values = " ".join(f'"{text}"^^<{rdflib.XSD[type]}>' for text, type in zip(texts, types, strict=True))
    with atlas.connect(url) as store:
        assert [str(row.v) for row in store.query(f"SELECT ?v {{ VALUES ?v {{ {values} }} }}")] == texts
    assert not caplog.records
    rdflib.Literal("30000-01-01", datatype=rdflib.XSD.date)
    assert caplog.records  # the user's own use of rdflib is left alone


def test_the_client_needs_nothing_of_unix(url, graph):
    program = f"""
import os, select, socket, sys, asyncio, random, logging, concurrent.futures.thread
sys.modules.update(fcntl=None, resource=None, uvloop=None, polars=None, lmdb=None)
del select.poll, os.register_at_fork, socket.AF_UNIX
import atlas, atlas.aio, atlas.cli, atlas.rdflib_store
with atlas.connect({url!r}) as store:
    store.publish("<a:s> <a:p> 1 .", graph={graph!r})
    print(*(row.o for _ in "12" for row in store.query("SELECT ?o {{ ?s ?p ?o }}", graph={graph!r})))
"""
    assert subprocess.check_output([sys.executable, "-c", program], env=environment(), text=True) == "1 1\n"


def test_a_response_may_be_collected_after_its_reader(url):
    with atlas.connect(url) as store, store._transport.stream(calls.status()) as reply:
        reply.response.fp.close()
        reply.response.close()
        assert reply.response.closed
