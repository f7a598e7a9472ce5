"""The SDK: it builds HTTP requests, sends them to a network's nodes, and reads the replies.

`calls.py` builds each request once, for both the blocking store (`store.py`) and the awaited one
(`atlas/aio.py`). `blocking.py` and `asynchronous.py` only move bytes, and `failover.py` decides which node is
tried next.

Invariants: a write that is sent again carries the same idempotency key, and importing this package imports
neither the engine nor rdflib. Start reading at `store.py`.
"""
