"""The steps between a client's request and the engine. Nothing here knows of HTTP.

Invariant: all work for a request runs under its `Budget`, so it ends at the deadline and counts against the
node's memory. Start reading at `database.py`, which turns a text into an answer or a change.
"""
