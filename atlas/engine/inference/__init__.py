"""Everything that needs the stored schema: RQL's placeholders, and inference at query time.

A query is rewritten to read the statements that its answers follow from.

Invariant: nothing derived is stored, so a query sees exactly what follows from its version. Start reading at
`reasoner.py`, and then at `expansion.py`.
"""

from atlas.engine.inference.reasoner import Reasoner
from atlas.engine.inference.schema import SCHEMA_PREDICATES

__all__ = ["SCHEMA_PREDICATES", "Reasoner"]
