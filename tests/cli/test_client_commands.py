"""The client commands, as processes, against a real node."""

import gzip
import json
import subprocess

import pytest

from atlas.cli.progress import ProgressLine
from tests.support.clients import on_terminal, output, run
from tests.support.processes import ATLAS, environment, free_port

VALUES = "SELECT ?o { ?s ?p ?o } ORDER BY STR(?o)"


@pytest.fixture
def here(url, graph):
    return "--url", url, "--graph", graph


def test_files_folders_and_standard_input(here, tmp_path):
    (tmp_path / "in/.git").mkdir(parents=True)
    (tmp_path / "in/.git/hidden.ttl").write_text("not RDF")
    (tmp_path / "in/notes.txt").write_text("not RDF")
    (tmp_path / "in/MY DATA.TTL").write_text("<a:s> <a:p> <#it> .", "utf-8-sig")
    (tmp_path / "in/more.json.gz").write_bytes(gzip.compress(b'{"@id": "a:s", "a:p": "packed"}'))
    (tmp_path / "plain").write_text('<a:s> <a:p> "żółw🐢" .\r\n', "utf-16")
    done = run("publish", "in", "plain", "-", *here, input=b'<a:s> <a:p> "piped" .', cwd=tmp_path)
    assert "4 statements from 4 files" in done.stdout and "left out 1 file" in done.stderr
    assert output("query", VALUES, "-o", "csv", *here).split() == [
        *("o", "atlas://local/MY%20DATA.TTL#it", "packed", "piped", "żółw🐢")
    ]


def test_a_faulty_file_is_named_with_its_line(here, tmp_path):
    (tmp_path / "dump.nt").write_bytes('<a:s> <a:p> "é" .\n<a:s> <a:p> <a:\x1b[2J> .\n'.encode("cp1252"))
    publish = ("publish", tmp_path / "dump.nt", *here)
    assert "dump.nt, line 1: byte 0xE9" in run(*publish).stderr
    strict = run(*publish, "--encoding", "cp1252")
    assert strict.returncode == 1 and "dump.nt, line 2, column 13" in strict.stderr
    assert output("query", VALUES, *here) == "?o\n"
    lenient = run(*publish, "--encoding", "cp1252", "--lenient")
    assert "1 statement, 1 fault skipped" in lenient.stdout and "line 2: skipped" in lenient.stderr
    assert "\x1b" not in strict.stderr + lenient.stderr


def test_text_comes_from_files_and_values_from_parameters(here, tmp_path):
    (tmp_path / "q.rq").write_text("SELECT ?s\r\n{ ?s ?p ?o }", "utf-16")
    assert output("update", "-", *here, input=b'INSERT DATA { <a:s> <a:p> "=1+1" }').startswith(
        "1 statement inserted"
    )
    found = json.loads(output("query", f"@{tmp_path}/q.rq", "--param", 'o="=1+1"', "--output", "json", *here))
    assert found["results"]["bindings"] == [{"s": {"type": "uri", "value": "a:s"}}]
    assert output("query", VALUES, "-o", "spreadsheet", *here) == "\ufeffo\r\n'=1+1\r\n"
    assert output("query", "DESCRIBE <a:s>", *here) == '<a:s> <a:p> "=1+1" .\n'
    assert json.loads(output("query", VALUES, "--explain", *here))["steps"][0]["rows"] == 1


def test_an_update_is_checked_against_the_schema_on_request(here):
    assert "<a:p> is not a declared" in run("update", "insert &a:p(&a:s, 1)", "--check-schema", *here).stderr
    assert "is for RUL" in run("update", "CLEAR ALL", "--check-schema", *here).stderr


def test_a_secret_comes_from_a_flag_a_file_or_the_environment(here, tmp_path):
    (tmp_path / "secret").write_text("mine\r\n", "utf-8-sig")
    output("update", "INSERT DATA { <a:s> <a:p> 1 }", *here, ATLAS_SECRET="mine")
    remove = ("update", "DELETE DATA { <a:s> <a:p> 1 }", *here)
    assert "another secret" in run(*remove, "--secret", "wrong", ATLAS_SECRET="mine").stderr
    assert "1 removed" in output(*remove, "--secret-file", tmp_path / "secret", ATLAS_SECRET="wrong")


@pytest.mark.parametrize("how", [(), ("-o", "csv"), ("-o", "json")])
def test_data_cannot_drive_the_terminal(url, how):
    shown = on_terminal(
        "query", 'SELECT ("a\\u001B[2J\\u009B\\u202E\\rb" AS ?x) (7 AS ?n) {}', *how, ATLAS_URL=url
    )
    assert "a\\u001B[2J\\u009B\\u202E" in shown and not set(shown.replace("\r\n", "")) & set(
        "\x1b\x9b\u202e\r"
    )
    assert how or shown.split()[-3:] == ["7", "(1", "row)"]


def test_an_empty_default_graph_is_explained(url, here):
    output("update", "INSERT DATA { <a:s> <a:p> 1 }", *here)
    assert "--union-default-graph" in run("query", VALUES, "--url", url).stderr
    assert run("query", "SELECT * { GRAPH ?g { ?s <a:none> ?o } }", "--url", url).stderr == ""


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("query", "SELECT * { ?s ?p “x” }"), "line 1, column 18"),
        (("query", "@missing.rq"), "missing.rq: No such file"),
        (("query", "ASK {}", "-o", "yaml"), "not one of the formats"),
        (("query", "SELECT * {}", "-o", "turtle"), "turtle"),
        (("query", "ASK {}", "--data", "missing"), "there is no database in missing"),
        (("publish", "missing.ttl"), "missing.ttl: No such file"),
        (("publish", "."), "no RDF file"),
        (("restore", __file__), "dump"),
        (("dump", "missing/backup"), "missing/backup: No such file"),
        (("evict", "nobody"), "no member"),
        (("cancel", "no/thing"), "nothing is running"),
        (("node", "--data", "new", "--replicas", "0"), "--replicas is 0"),
    ],
)
def test_an_error_is_one_message(url, tmp_path, arguments, cause):
    done = run(*arguments, cwd=tmp_path, ATLAS_URL=url)
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr.startswith("atlas: ") and cause in done.stderr.splitlines()[0]


def test_a_server_that_is_not_running():
    dead = f"http://127.0.0.1:{free_port()}"
    assert run("status", "--url", dead).stderr == f"atlas: no node answers at {dead} (connection refused)\n"


def test_watch_prints_each_change(here):
    command = [*ATLAS, "watch", "SELECT ?o { ?s ?p ?o }", *here]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment()) as watch:
        try:
            assert watch.stdout.readline() == "\t?o\n"
            for verb, sign in (("INSERT", "+"), ("DELETE", "-")):
                output("update", verb + " DATA { <a:s> <a:p> <a:o> }", *here)
                assert watch.stdout.readline() == f"{sign}\t<a:o>\n"
        finally:
            watch.terminate()


@pytest.mark.parametrize("arguments", [("--help",), ("query", "SELECT (1 AS ?n) {}", "-o", "table")])
def test_a_client_imports_nothing_heavy(url, arguments):
    done = run(*arguments, ATLAS_URL=url, PYTHONPROFILEIMPORTTIME="1")
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0 and "atlas.cli" in imported
    assert not imported & {
        "atlas.engine",
        "numpy",
        "polars",
        "rdflib",
        "pyoxigraph",
        "aiohttp",
        "lark",
        "lmdb",
    }


def test_progress_gives_the_rate_and_the_time_left(monkeypatch):
    monkeypatch.setattr(
        "atlas.cli.progress.time", type("Clock", (), {"monotonic": iter([0, 0, 10, 40]).__next__})
    )
    progress = ProgressLine(80 << 20)
    progress.begin("big.nt", 80 << 20, lambda: 0.25)
    progress.sent(20 << 20)
    assert progress.line(10) == "[#####               ]  25% 2 MB/s, 0:30 left  big.nt"
    progress.sent(80 << 20)
    assert "100% 2 MB/s, storing for 0:05" in progress.line(45)
    progress.ask_node()
    assert progress.line(45) == "[#####               ]  25% stored, 0:15 left  big.nt"
