"""The commands that start and change networks, and the examples."""

import json
import os
import re
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import fields

import pytest

from atlas.cli.node import node
from atlas.limits import Limits
from atlas.server.settings import NodeSettings
from tests.support.clients import output, run
from tests.support.processes import ATLAS, ROOT, Cluster, environment
from tests.support.waiting import wait_for

EXAMPLES = ROOT / "examples"


def assert_ended(pids):
    for pid in pids:
        with pytest.raises(ProcessLookupError):
            os.kill(int(pid), 0)


@contextmanager
def cluster(*flags):
    """The id, URL and process id of each node of an `atlas cluster`."""
    command = [*ATLAS, "cluster", "--bind", "127.0.0.1:0", *map(str, flags)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment()) as process:
        try:
            shown = ""
            while "is ready" not in shown and (line := process.stdout.readline()):
                shown += line
            nodes = re.findall(r"node-\d+ +(\w+) +(\S+) +(\d+)", shown)
            yield nodes
        finally:
            process.terminate()
    assert process.returncode == 0
    assert_ended(pid for *_, pid in nodes)


def test_every_setting_has_a_flag_and_a_variable():
    names = {field.name for field in (*fields(NodeSettings), *fields(Limits))} - {"limits", "embedded"}
    assert {option.name: option.envvar for option in node.params} == {
        name: f"ATLAS_{name.upper()}" for name in names
    }


def test_variables_are_read_as_flags_are(monkeypatch):
    monkeypatch.setenv("ATLAS_JOIN", "a:1, b:2")
    monkeypatch.setenv("ATLAS_MAX_TERM_SIZE", "1.5kb")
    given = node.make_context("node", ["--data", "d", "--numeric-domain", "-5:1e3"]).params
    assert (given["join"], given["max_term_size"], given["numeric_domain"]) == (
        ("a:1", "b:2"),
        1536,
        (-5, 1000),
    )


def test_the_demo(tmp_path):
    shown = output("demo", cwd=tmp_path, TMPDIR=str(tmp_path), ATLAS_REPLICAS="not for the demo")
    assert "4 rows by QC" in shown and "4 rows by SBV" in shown
    assert "With a wrong secret: refused (403)" in shown
    assert "(6 rows)" in shown.partition("Killing")[2]
    pids = re.findall(r"http://127\.0\.0\.1:\d+ +(\d+)", shown)
    assert len(set(pids)) == 5 and not list(tmp_path.iterdir())
    assert_ended(pids)


def test_a_cluster_is_operated_from_the_command_line(tmp_path):
    output("keygen", key := tmp_path / "key")
    with cluster("--nodes", 4, "--data", tmp_path, "--key-file", key) as nodes:
        (_, url, _), (leaver, leaving, _), (victim, _, pid), _ = nodes

        def settled_with(count):
            status = json.loads(output("status", "-o", "json", "--url", url))
            return status["settled"] and len(status["members"]) == count

        output("publish", EXAMPLES / "services.ttl", "--url", url)
        wait_for(lambda: settled_with(4))
        assert "network key" in run("leave", "--url", leaving).stderr
        assert leaver in output("leave", "--url", leaving, "--key-file", key)
        wait_for(lambda: settled_with(3))
        os.kill(int(pid), 9)
        wait_for(lambda: re.search(f"{victim} .* DOWN(?s:.*)short of a live", output("status", "--url", url)))
        assert victim in output("evict", victim, "--url", url, "--key-file", key)
        wait_for(lambda: settled_with(2))
        assert "Balance: the busiest holds 1.00 times" in output("status", "--url", url)
        assert output("recover", "--yes", "--url", url, "--key-file", key) == "Recovered 0 shards.\n"
        assert (
            output("query", "SELECT (COUNT(*) AS ?n) { ?s ?p ?o }", "-o", "csv", "--url", url)
            == "n\r\n177\r\n"
        )


def test_a_cluster_reports_a_node_that_cannot_start(tmp_path):
    done = run("cluster", "--data", tmp_path, "--bind", "127.0.0.1:0", "--keys", 5)
    assert (done.returncode, done.stderr) == (
        1,
        "atlas: node-1 did not start: --keys is 5, but must be 3 or 7\n",
    )


def example(*command, **variables):
    return subprocess.check_output(command, text=True, env=environment(**variables))


def test_the_embedded_example():
    shown = example(sys.executable, EXAMPLES / "embedded.py")
    assert "albatross has 4096 cores" in shown and "3 services cost" in shown
    assert re.search(r"North campus +┆ 684", shown)


def test_the_watching_example(tmp_path):
    with Cluster(tmp_path, 1) as network:
        shown = example(sys.executable, EXAMPLES / "watching.py", ATLAS_URL=network.urls[0])
    assert shown == "snapshot albatross\nadded eagle\nremoved eagle\n"


def test_the_shell_example(tmp_path):
    (command := tmp_path / "atlas").write_text(f'#!/bin/sh\nexec "{sys.executable}" -m atlas "$@"\n')
    command.chmod(0o755)
    shown = example("sh", EXAMPLES / "shell.sh", PATH=f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    assert "Restored 177 claims" in shown and "long jobs" in shown and "short jobs" in shown
