"""The W3C suites: unpacked once, and read from their manifests.

Tests are parametrised while they are collected, before any fixture exists:

    @pytest.mark.parametrize("entry", cases("rdf/rdf11/rdf-turtle/manifest.ttl", exempt={"name": "why"}))
"""

import hashlib
import os
import shutil
import tarfile
import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import pyoxigraph as ox
import pytest

# Where the suites are published. Relative IRIs in their files, and expected results, assume it.
BASE = "https://w3c.github.io/rdf-tests/"

PREFIXES = {
    "rdf": "http://www.w3.org/1999/02/22-rdf-syntax-ns#",
    "rdfs": "http://www.w3.org/2000/01/rdf-schema#",
    "mf": "http://www.w3.org/2001/sw/DataAccess/tests/test-manifest#",
    "qt": "http://www.w3.org/2001/sw/DataAccess/tests/test-query#",
    "rs": "http://www.w3.org/2001/sw/DataAccess/tests/result-set#",
    "ut": "http://www.w3.org/2009/sparql/tests/test-update#",
    "ht": "http://www.w3.org/2011/http#",
    "cnt": "http://www.w3.org/2011/content#",
}

_DATA = Path(os.environ.get("ATLAS_TEST_DATA", Path(__file__).parents[3] / "shared" / "data"))
_ARCHIVES = [_DATA / "w3c" / f"rdf-tests{part}.tar.xz" for part in ("", "-12", "-entailment")]


@cache
def root() -> Path:
    """The unpacked suites, which are kept from run to run."""
    digest = hashlib.sha256(b"".join(map(Path.read_bytes, _ARCHIVES))).hexdigest()[:16]
    folder = Path(__file__).parent / "__pycache__" / f"suites-{digest}"
    if not folder.exists():
        folder.parent.mkdir(exist_ok=True)
        draft = Path(tempfile.mkdtemp(dir=folder.parent))
        for path in _ARCHIVES:
            with tarfile.open(path) as archive:
                archive.extraction_filter = getattr(tarfile, "data_filter", None)
                archive.extractall(draft)
            if (inner := draft / path.name.removesuffix(".tar.xz")).exists():
                shutil.copytree(inner, draft, dirs_exist_ok=True)
                shutil.rmtree(inner)
        try:
            draft.rename(folder)
        except OSError:  # another test process got there first
            shutil.rmtree(draft)
    return folder


@dataclass(frozen=True)
class Resource:
    """A term of a manifest. Properties are named `mf:action`, or by a whole IRI."""

    term: object
    statements: dict

    def __repr__(self):
        return str(self.term)

    @property
    def value(self) -> str:
        """The IRI, or the literal's text."""
        return self.term.value

    @property
    def path(self) -> Path:
        return root() / self.value.removeprefix(BASE)

    @property
    def text(self) -> str:
        return self.path.read_bytes().decode()

    @property
    def name(self) -> str:
        """A test's folder and fragment, such as `bind/bind01`."""
        address, _, fragment = self.value.partition("#")
        folders = address.removeprefix(BASE).removesuffix("/manifest").split("/")
        return (
            "/".join([*folders[1:], fragment])
            if "rdf12" in folders
            else f"{address.split('/')[-2]}/{fragment}"
        )

    @property
    def kind(self) -> str:
        """The local name of its type, such as `QueryEvaluationTest`."""
        return self.get("rdf:type").value.rpartition("#")[2]

    def all(self, name: str) -> list["Resource"]:
        prefix, _, local = name.partition(":")
        predicate = PREFIXES[prefix] + local if prefix in PREFIXES else name
        return [Resource(term, self.statements) for term in self.statements.get((self.term, predicate), [])]

    def get(self, name: str) -> "Resource | None":
        return next(iter(self.all(name)), None)

    def items(self, name: str) -> list["Resource"]:
        """The members of the RDF list that is the property's value."""
        members, cell = [], self.get(name)
        while cell is not None and (first := cell.get("rdf:first")) is not None:
            members.append(first)
            cell = cell.get("rdf:rest")
        return members


def read(address: str) -> list[Resource]:
    """Every subject of one of the suites' RDF files."""
    statements = {}
    for quad in ox.parse(path=root() / address.removeprefix(BASE), base_iri=address, lenient=True):
        statements.setdefault((quad.subject, quad.predicate.value), []).append(quad.object)
    return [Resource(subject, statements) for subject in dict.fromkeys(subject for subject, _ in statements)]


@cache
def entries(manifest: str) -> list[Resource]:
    """The tests of a manifest, given by its path in the archive, and of those that it includes."""
    found = []
    for resource in read(BASE + manifest):
        found += resource.items("mf:entries")
        for included in resource.items("mf:include"):
            # Entailment has tests of its own, and RDF 1.2's manifests include those of RDF 1.1.
            is_apart = "/entailment/" in included.value or (
                "/rdf12/" in manifest and "/rdf11/" in included.value
            )
            if included.path.exists() and not is_apart:
                found += entries(included.value.removeprefix(BASE))
    return found


def cases(*manifests: str, kinds=None, exempt=None) -> list:
    """Pytest parameters. `exempt` gives the reason that a test, by its `name`, must fail."""
    if not all(map(Path.exists, _ARCHIVES)):
        return [pytest.param(None, marks=pytest.mark.skip(reason="no W3C suites: set ATLAS_TEST_DATA"))]
    exempt = exempt or {}
    chosen = [entry for each in manifests for entry in entries(each) if kinds is None or entry.kind in kinds]
    assert chosen and set(exempt) <= {entry.name for entry in chosen}, "an exemption names no test"

    def marks(name):
        return [pytest.mark.xfail(reason=exempt[name], strict=True)] if name in exempt else []

    return [pytest.param(entry, id=entry.name, marks=marks(entry.name)) for entry in chosen]
