"""How two resources are related: the graph image, path search and borders."""
