"""Documents to batches of statements.

Bytes are unpacked, decoded to UTF-8, parsed and spooled, a block at a time. No statement is handed
on until the whole document has been read, so a refusal stores nothing.
"""

from atlas.rdf.reading.options import ReadOptions
from atlas.rdf.reading.staging import StagedDocument, stage

__all__ = ["ReadOptions", "StagedDocument", "stage"]
