"""Help for people who do not know the schema: suggestions, saved MashQL queries and their web sources.

Suggestions come from walking either the data or its graph signature, which is a much smaller summary.

Invariant: a signature is used only for the very version that it was built from, so both give the same
suggestions. Start reading at `suggestions.py`.
"""
