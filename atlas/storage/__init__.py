"""One node's entries, terms and tombstones in LMDB."""
