"""Who is in the network, and how one node calls another. It knows nothing of RDF.

Kademlia over UDP finds the nodes nearest a key (`datagrams.py`, `membership.py`, `routing.py`). Calls travel
on a WebSocket to each peer (`link.py`, `calls.py`), as the typed messages of `messages.py`.

Invariant: in a network with a key, every datagram and frame is signed with it. Start reading at `peers.py`,
the interface that the rest of a node sees, and then at `overlay.py`, which implements it.
"""
