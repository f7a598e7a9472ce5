"""A node: it assembles the other packages, and serves their work over HTTP.

`node.py` puts a node together, and `process.py` runs one until a signal. `startup/` finds out who the node
is, `api/` speaks HTTP, and `requests/` has the steps of a request that do not depend on HTTP. `console/` is
the web console, `backup/` makes and restores dumps, and `upgrade/` reads the data folders of an earlier
release.

Invariant: a node serves clients only after all its parts have started, and lets running requests end before
it closes its store. Start reading at `node.py`.
"""
