"""Path search across knowledgebases, after Perry and others' peer-to-peer ρ-path method.

A knowledgebase is a graph, and its peer is a holder of the graph name's shard. A group is the graphs that
publishers have put under one name, or else those whose keys share their leading bits. Its super-peer is a
holder of the group's key. Searches that follow the schema have other borders, so every cache keeps the two
kinds apart.

Invariant: every distance in a plan is a lower bound for the paths that it stands for. So a plan may fetch
statements that no path uses, and never leaves out one that a path needs. Start reading at `messages.py`, and
then at `coordinator.py`.
"""
