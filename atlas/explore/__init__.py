"""Querying without the schema: MashQL, the graph signature and suggestions."""
