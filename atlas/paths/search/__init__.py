"""Path search on an image: bidirectional breadth-first, or depth-first where memory is short.

Invariant: paths come shortest first, and each is found once. Start reading at `search.py`; both algorithms
run inside the corridor of `corridor.py`.
"""
