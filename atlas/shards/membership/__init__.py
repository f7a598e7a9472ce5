"""Holder lists: which nodes keep each shard and the commit log, and how that changes.

Kademlia says where a shard should live, but the two sides of a partition would each find their own
nodes. So a holder list says where it does live, and is replaced only by a majority of its members.
Two lists of one shard never have the same epoch.

Start at `holders.py`, then `reconfiguration.py`. The commit log is placed as one more shard, whose number
follows those of the data.
"""
