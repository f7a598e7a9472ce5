"""Running the algebra: queries, updates and subscriptions.

`answer.py` runs a query, by the nested loops of `small/` if it touches few statements, and otherwise by the
`operators/` on columns of ids. Both read through the `Source` interface of `source.py`. `network_source.py`
implements that, with `chains/` for conjunctions and `holders/` for direct reads. `updates/` writes through
the `Sink` interface.

Invariants: all the reads of one request see one version, and a read gives its whole answer or raises. Start
reading at `answer.py`.
"""
