"""Everything that needs the stored schema: RQL's placeholders, and RDFS inference at query time.

Nothing derived is stored. A query is rewritten to read the statements that its answers follow from.
"""

from atlas.engine.inference.reasoner import Reasoner
from atlas.engine.inference.schema import SCHEMA_PREDICATES

__all__ = ["SCHEMA_PREDICATES", "Reasoner"]
