"""Frozen query and update values, with TPQL conjunctions at the leaves."""
