"""Reasoning by the rules of OWL 2 RL, behind `inference=owl`.

A rule with one premise, such as that of a subclass or an inverse, is never applied: a pattern reads the
stored statements that imply it. Only the rules that join are worked out, round by round, reading from the
holders by the values in hand. The asking node keeps what they conclude, and carries that from one version to
the next. Resources that are the same count as one, and are spelled out only in a pattern's solutions.

Invariant: a query sees exactly what follows from its version. Start reading at `ontology.py`, then at
`model.py` and `closure.py`.
"""
