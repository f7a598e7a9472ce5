"""The algebra: queries and updates as frozen values, which every language compiles to and the engine runs.

Its operators are those of the SPARQL standard, and its leaves are conjunctions of triple patterns.

Invariant: values are never changed, and nothing here reads stored data. Start reading at `query.py`;
`rewrites/` has the optimiser.
"""
