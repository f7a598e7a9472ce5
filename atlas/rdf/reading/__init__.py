"""Parsing documents into batches of statements, in bounded memory.

Bytes are unpacked and decoded to UTF-8, a block at a time. `sniffing.py` settles the format, whose reader
turns that text into checked N-Quads, and `tabulating.py` turns those into columns of ids.

Invariant: every statement of a document is given out, or else reported as a fault. Start reading at
`batches.py`, which calls the reader of each format.
"""

from atlas.rdf.reading.batches import Batches
from atlas.rdf.reading.options import ReadOptions
from atlas.rdf.reading.report import ReadReport

__all__ = ["Batches", "ReadOptions", "ReadReport"]
