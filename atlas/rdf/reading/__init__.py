"""Documents to batches of statements, in bounded memory.

Bytes are unpacked and decoded to UTF-8, a block at a time. The reader of each syntax turns that text
into checked N-Quads, and `tabulating` turns those into columns of ids.
"""

from atlas.rdf.reading.batches import Batches
from atlas.rdf.reading.options import ReadOptions
from atlas.rdf.reading.report import ReadReport

__all__ = ["Batches", "ReadOptions", "ReadReport"]
