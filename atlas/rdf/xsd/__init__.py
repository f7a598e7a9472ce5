"""What terms mean: XSD's value spaces, with their order, arithmetic and casts, one value at a time.

Invariant: an operation with no result gives None, and never raises. This is the exact reference for the
engine's code on columns. Start reading at `values.py`.
"""
