"""A database in a folder, with no server: publish, query in three languages, update."""

import tempfile
from pathlib import Path

import atlas

CATALOGUE = Path(__file__).with_name("services.ttl")
PREFIX = "PREFIX g: <http://example.org/grid#> "

with tempfile.TemporaryDirectory() as folder, atlas.open(folder, secret="a secret of my own") as store:
    print(store.publish(CATALOGUE).statements, "statements")

    # RQL finds `cores` and `name` by their local names.
    for row in store.query("select M, N from {X}cores{N}, {X}name{M} where N >= 1024"):
        print(row.M, "has", row.N.toPython(), "cores")

    cheap = store.query(PREFIX + "?s : (?s, g:pricePerHour, ?p) AND (?p < 0.10)")
    print(len(cheap), "services cost under 0.10 an hour")

    # Values go as parameters, never into the text.
    store.update(
        PREFIX
        + "DELETE { ?m g:cores ?old } INSERT { ?m g:cores ?new } WHERE { ?m g:name ?name ; g:cores ?old }",
        parameters={"name": "wren", "new": 12},
    )

    by_site = """SELECT ?site (SUM(?n) AS ?cores) { ?m g:cores ?n ; g:locatedAt/g:name ?site }
                 GROUP BY ?site ORDER BY ?site"""
    print(store.query(PREFIX + by_site).to_polars())
