"""Finding how two resources are related: the simple paths between them.

`image/` keeps a compact copy of the graph in memory, and `search/` finds paths in one. `borders/` finds them
across graphs that stay on their own nodes, by fetching only the statements that a path could use.

Invariant: a search reads one version, and finds the same paths by every algorithm. Start reading at
`service.py`.
"""
