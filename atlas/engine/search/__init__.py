"""Full-text search, behind `text:query` and `/search`.

All the statements with one literal lie in that literal's shard, so each holder indexes the literals of its
own shards. It does so in memory, and only once it is asked to search.

Invariant: matches and scores depend only on the query and on the version that it reads, never on which nodes
answer or on what they indexed earlier. Start reading at `searching.py`, and then at `index.py`.
"""
