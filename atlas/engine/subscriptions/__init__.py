"""Continuous queries, whose answers are kept up to date as commits arrive.

Every node follows the commit log, whose records say which statements each commit wrote. The subscriber's node
looks those up among its subscriptions' patterns. It keeps every derivation of each answer, and runs the rest
of the query from the changed statements, at that commit's version.

Invariant: a subscriber sees each commit whole and in order, or gets an error. Start reading at `manager.py`,
and then at `subscription.py`.
"""
