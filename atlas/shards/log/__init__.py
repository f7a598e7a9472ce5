"""The commit log, which puts all transactions in one order.

Its holders replicate it as Raft does: a leader appends records, and a record is committed once a majority
have it on disk. Unlike in Raft, a leader is chosen by replacing the log's holder list, and followers pull
records instead of being sent them. Every node follows the log, but only its holders count towards a majority.

Invariants: a committed record is never lost or changed; only a leader with a lease names the latest
version; and a transaction commits only if nothing that it read was written after the version that it read.

Start at `records.py`, then `leader.py` and `follower.py`.
"""
