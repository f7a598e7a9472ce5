"""Validation by SHACL Core and SHACL-SPARQL, on request and before each commit.

A shapes graph is small, and is read into `Shape` objects. The data stays at its holders: each path and each
query is algebra, which runs once for all the focus nodes of its shape.

Invariant: while shapes are installed, no version violates them. Start reading at `shapes.py`, then at
`validator.py` and `installed.py`.
"""
