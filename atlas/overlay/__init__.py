"""Kademlia membership and look-up, and the channel between nodes. It knows nothing of RDF."""
