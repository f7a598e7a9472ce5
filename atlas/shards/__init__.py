"""Keys, holders, replication, hand-over and repair."""
