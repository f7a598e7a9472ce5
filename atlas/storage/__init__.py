"""One node's entries and texts, in a write-ahead log and sorted segments. See docs/storage.md."""
