"""A program written against the release. It prints what a node at a URL tells it, and an embedded one."""

import asyncio
import sys
import tempfile
from pathlib import Path

import rdflib

import atlas
import atlas.aio

DOCUMENT = b"<urn:a> <urn:knows> <urn:b> . <urn:b> <urn:knows> <urn:c> ; <urn:age> 7 . not Turtle ."
KNOWN = "SELECT ?x { ?who <urn:knows> ?x } ORDER BY ?x"


def use(store, folder):
    published = store.publish(DOCUMENT[: DOCUMENT.index(b"not")], format="turtle", graph="urn:g")
    print(published.statements, published.skipped_count)
    for algorithm in ("auto", "qc", "sbv"):
        print([row.x for row in store.query(KNOWN, graph="urn:g", algorithm=algorithm, timeout=30)])
    print(len(store.query(KNOWN, union_default_graph=True, parameters={"who": rdflib.URIRef("urn:a")})))
    print(store.query("SELECT ?n { GRAPH ?g { ?s <urn:age> ?n } }").to_polars().rows())
    print(list(store.paths("urn:a", "urn:c", max_length=3, directed=True)))
    changes = store.subscribe(KNOWN.removesuffix(" ORDER BY ?x"))
    print(next(changes).kind)
    updated = store.update("INSERT DATA { <urn:d> <urn:knows> <urn:e> }", idempotent=True)
    print(updated.inserted, updated.removed, updated.still_claimed)
    change = next(changes)
    print(change.kind, [row.x for row in change.rows])
    changes.close()
    store.dump(folder / "dump")
    print(store.update("DROP ALL").removed, store.restore(folder / "dump"))
    for mistake in (lambda: store.query("SELECT {"), lambda: store.publish(DOCUMENT, format="turtle")):
        try:
            mistake()
        except atlas.BadInput as error:
            print(type(error).__name__, error.status, error.line)


async def use_asyncio(url):
    async with atlas.aio.connect(url, secret="another") as store:
        try:
            await store.update("DELETE WHERE { ?s ?p ?o }")
        except atlas.Forbidden as error:
            print(error.status, len(await store.query(KNOWN)))


with tempfile.TemporaryDirectory() as scratch:
    with atlas.connect(sys.argv[1], secret="mine") as connected:
        use(connected, Path(scratch))
        asyncio.run(use_asyncio(sys.argv[1]))
        connected.update("DROP ALL")
    with atlas.open(Path(scratch) / "embedded") as embedded:
        use(embedded, Path(scratch))
