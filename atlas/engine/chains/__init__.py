"""Running a conjunction of triple patterns in the network, as a chain with a step for each pattern.

`planner.py` orders the steps, and `runner.py` carries the rows from node to node. At each step `routing.py`
sends them to the holder of the pattern's constant (QC, the query chain) or to the holders of their own values
(SBV, spread by value), where `matching.py` and `joining.py` extend them.

Invariant: receipts return along the calls, so the asking node knows when the answer is whole. Start reading
at `runner.py`.
"""
