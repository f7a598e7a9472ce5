"""What a node needs before it can run: its data folder, its ports and its identity.

Invariant: a start that is refused changes nothing in the folder, and two processes never run with one
identity. Start reading at `enrolment.py`.
"""
