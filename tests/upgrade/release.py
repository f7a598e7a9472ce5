"""The released commit, unpacked from the repository's history, and the programs that it is given to run."""

import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import lmdb
import pytest

from atlas.server.backup.archive import Archive
from atlas.storage.entries import OWNER, S
from tests.support.processes import ROOT, NodeProcess, environment

COMMIT = "2e248f0"
PROGRAMS = Path(__file__).parent / "programs"


def unpack_release(folder):
    try:
        packed = subprocess.run(["git", "archive", COMMIT], cwd=ROOT, capture_output=True, check=True)
    except (FileNotFoundError, subprocess.CalledProcessError):
        pytest.skip(f"needs git, and a clone that has the released commit {COMMIT}")
    subprocess.run(["tar", "-x", "-C", folder], input=packed.stdout, check=True)
    return folder


def python(source, *arguments):
    """Run this interpreter with the Atlas that is in the folder `source`."""
    return subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=source,
        env=environment(PYTHONPATH=str(source)),
        capture_output=True,
        text=True,
        timeout=200,
    )


def run_program(source, name, *arguments):
    done = python(source, PROGRAMS / name, *arguments)
    assert done.returncode == 0, done.stderr
    return done.stdout


def released_node(release, folder, *flags, address=None):
    prefix = ("env", "-C", release, f"PYTHONPATH={release}")
    return NodeProcess(folder, *flags, address=address, prefix=prefix)


@contextmanager
def editing(folder, database):
    """An LMDB transaction in one database of a released folder's store."""
    with (
        lmdb.open(str(folder / "store"), max_dbs=1, map_size=1 << 30) as store,
        store.begin(store.open_db(database), write=True) as transaction,
    ):
        yield transaction


def dumped_claims(path):
    """Each as its subject, predicate, object and graph, in text where they have any, and its owner."""
    claims = []
    for page in Archive(path).claims():
        texts = dict(zip(page.terms.ids.tolist(), page.terms.texts, strict=True))
        for *ids, owner in page.entries[S : OWNER + 1].T.tolist():
            claims.append((*(texts.get(each, str(each)) for each in ids), owner))
    return sorted(claims)
