"""What terms mean: XSD's value spaces, with their order, arithmetic and casts, one value at a time.

This is the exact reference for the engine's column code. An operation with no result gives None.
"""
