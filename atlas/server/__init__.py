"""Assembles a node, and serves its HTTP routes and console."""
