"""Continuous queries.

Every node follows the commit log, whose records say which statements each commit wrote. The subscriber's
node looks those up among its subscriptions' patterns. It keeps every derivation of each answer, and runs the
rest of the query from the changed statements, at that commit's version. So each set of events is the exact
difference between the answers at two versions.

Start at `manager.py`, then `subscription.py`.
"""
