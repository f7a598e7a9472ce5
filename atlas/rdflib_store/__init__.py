"""The store behind `rdflib.Graph(store="Atlas")` and `rdflib.Dataset(store="Atlas")`.

Invariant: it keeps no statements, and the network answers its queries. Start reading at `store.py`.
"""

from atlas.rdflib_store.store import AtlasStore

__all__ = ["AtlasStore"]
