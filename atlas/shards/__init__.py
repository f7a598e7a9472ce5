"""Replication and transactions: which nodes keep each shard, and what makes their copies agree.

One commit log puts all transactions in order, and numbers the versions that they make. Each shard's
holders apply the log in that order. A holder answers for a shard at a version only when it has applied
every commit up to there, so a copy that is behind is useless but never wrong.

| Package or file   | Job |
|-------------------|-----|
| `membership/`     | Holder lists: finding them, and replacing them by Paxos |
| `log/`            | The commit log: its leader, its followers, and conflicts between transactions |
| `data/`           | A holder's shards: staging, applying commits, catching up, and upkeep of the store |
| `transactions.py` | One request's writes, from staging to commit, with retries |
| `access.py`       | What the query engine sees of all this. Start reading there |
"""
