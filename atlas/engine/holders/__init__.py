"""Reading from the holders of shards directly, outside any chain: probes, scans and the texts of terms.

Each module has both sides of its calls, whose messages are in `messages.py`.

Invariant: a holder answers only at the version that the request names, and another is tried if it cannot.
Start reading at `client.py`.
"""
