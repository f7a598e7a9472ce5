"""Upgrading data folders of format 1, which kept an LMDB store in `store/` and had no commit log.

At its first start a node takes over its old holder lists, and begins its commit log with a CLOSE record that
is the same on every node. So requests are refused, and no data moves. The log's leader then reads all the old
stores, and commits what they hold as one transaction, whose record opens the database.

Invariant: an old store is never written, and is deleted only after that commit. So an upgrade that is cut
short simply starts again, and until it ends the folders can go back to the release that wrote them.

Start at `upgrading.py`.
"""
