"""Planning and running queries, updates and subscriptions."""
