"""Conjunctions in the network: planning them, and running them by QC and SBV."""
