"""Continuous queries.

A query's patterns are registered with holders of their keys. A holder reports each matching change once
its write is stored under all its keys. The subscriber's node keeps every derivation of the answer, and
takes a report only as a hint: it runs the rest of the query from the reported bindings, and believes
what it finds. So a change may be reported twice, late or out of order, but must never go unreported;
wherever one could have, the node registers again and compares a fresh answer with its own.
"""
