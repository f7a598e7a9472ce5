"""The store behind `rdflib.Graph(store="Atlas")` and `rdflib.Dataset(store="Atlas")`."""

from atlas.rdflib_store.store import AtlasStore

__all__ = ["AtlasStore"]
