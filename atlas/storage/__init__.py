"""One node's store: a log-structured merge tree of entries and the texts of their terms.

Small changes go to a write-ahead log and a table in memory, and large ones straight to sorted, immutable
segments, which compaction merges. It knows nothing of other nodes. docs/storage.md has the formats.

Invariants: a commit is atomic, a snapshot never changes, and nothing is read from disk without its checksum
being tested. Start reading at `store.py`, and then at `snapshot.py`.
"""
