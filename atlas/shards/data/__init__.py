"""A holder's shards: staging transactions, applying the commit log, catching up, and upkeep of the store.

Invariant: if a node's `ShardProgress` has a shard at some version, then its store has every commit up to that
version in that shard. This holds whatever the holder lists say, and in any copy of the data folder. So a
node that has reached a query's version may answer, and needs nobody's leave.

Start at `applying.py`.
"""
