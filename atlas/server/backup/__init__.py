"""Dump and restore of a running network: every claim, with its graph and owner.

Invariant: a dump holds exactly one version, and a restore is one transaction. Start reading at `transfer.py`;
`archive.py` has the file format.
"""
