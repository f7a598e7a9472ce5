"""Machines and processes in which a node, or a part of the SDK, cannot run as usual."""

import os
import subprocess
import sys

import pytest

from atlas.host import usable_processors
from tests.support.processes import environment

NODE = (
    "from atlas.cli import main; sys.argv[1:] = ['node', '--data', 'data', '--bind', '127.0.0.1:0']; main()"
)


def python(program, folder):
    command = [sys.executable, "-W", "ignore:This process", "-c", "import sys\n" + program]
    return subprocess.run(command, cwd=folder, env=environment(), capture_output=True, text=True, timeout=120)


NOT_UNIX = "sys.modules.update(fcntl=None, resource=None, uvloop=None)"
LITTLE_ADDRESS_SPACE = "import resource; resource.setrlimit(resource.RLIMIT_AS, (1 << 30, 1 << 30))"
# Polars reads the processor's features through ctypes, and skips that on other architectures.
OLD_PROCESSOR = """
import importlib.machinery
run = importlib.machinery.SourceFileLoader.exec_module
def exec_module(loader, module):
    run(loader, module)
    if module.__name__ == "polars._cpu_check":
        module.check_cpu_flags = lambda _, check=module.check_cpu_flags: check("+avx2")
        module._read_cpu_flags = lambda: {"avx2": False}
importlib.machinery.SourceFileLoader.exec_module = exec_module
"""


@pytest.mark.parametrize(
    ("machine", "remedy"),
    [(NOT_UNIX, "WSL"), (LITTLE_ADDRESS_SPACE, "ulimit -v"), (OLD_PROCESSOR, "polars[rtcompat]")],
    ids=["system", "address space", "processor"],
)
def test_a_node_that_cannot_run_names_the_remedy(tmp_path, machine, remedy):
    (said,) = python(f"{machine}\n{NODE}", tmp_path).stderr.splitlines()
    assert said.startswith("atlas: ") and remedy in said
    said = python(f"{machine}\nimport atlas; atlas.open('data')", tmp_path).stderr.splitlines()[-1]
    assert said.startswith("atlas.errors.CannotStart") and remedy in said


def test_a_node_starts_or_explains_under_a_wide_limit_on_address_space(tmp_path):
    program = """
import atlas, resource
resource.setrlimit(resource.RLIMIT_AS, (16 << 30, 16 << 30))
try:
    print(bool(atlas.open("data").query("ASK {}")))
except atlas.CannotStart as error:
    print("ulimit -v" in error.detail)
"""
    assert python(program, tmp_path).stdout == "True\n"


FORKING = """
import atlas, multiprocessing, os, polars

def count(number):
    return all(int(store.query("SELECT ?n {}", parameters={"n": number})[0].n) == number for _ in range(20))

def refusal(action):
    try:
        atlas.open("other").close() if action == "open" else store.query("ASK {}").to_polars()
    except atlas.AtlasError as error:
        return "spawn" in error.detail

fork = multiprocessing.get_context("fork")
with fork.Pool(1) as pool:
    assert pool.map(refusal, ["open"]) == [None]  # Polars is imported, but has no threads yet
store = atlas.open("data")
store.publish("<a:s> <a:p> 1 .")
store.query("SELECT * { ?s ?p ?o }").to_polars()
with fork.Pool(2) as pool:
    assert pool.map(refusal, ["open", "frame"]) == [True, True]
    assert all(pool.map(count, range(4), 1))
    store.close()
    with atlas.open("data") as again:  # while the workers live
        print(len(again.query("SELECT * { ?s ?p ?o }")))
"""


def test_forked_workers_share_a_store_and_neither_hang_nor_keep_its_lock(tmp_path):
    done = python(FORKING, tmp_path)
    assert (done.stdout, done.stderr) == ("1\n", "")


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 2),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/pod/node", {"pod/cpu.max": "300000 100000", "pod/node/cpu.max": "max 100000"}, 3),
        ("3:cpu,cpuacct:/docker/1", {"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 1),
        ("3:cpu:/\n2:memory:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_processors_are_counted_within_the_container_s_quota(tmp_path, monkeypatch, groups, files, expected):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64))
    for name, text in {
        "proc/self/cgroup": groups,
        **{f"sys/fs/cgroup/{k}": v for k, v in files.items()},
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert usable_processors(tmp_path) == expected
