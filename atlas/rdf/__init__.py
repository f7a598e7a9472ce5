"""RDF itself: terms and their ids, XSD values, and the formats of documents and results.

Invariant: a term is one canonical text, and its id is a hash of that text, so every node agrees on both
without asking. Nothing here knows of nodes or storage.

Start reading at `terms.py`, and then at `columns.py`. `formats.py` lists the formats, which `reading/` parses
and `writing/` serialises.
"""
