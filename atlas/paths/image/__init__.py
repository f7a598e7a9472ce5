"""The image: a read-only copy of the graph in flat arrays, after the BRAHMS paper.

Invariant: an image is only a cache. It has a version for each shard, is brought up to date before each use,
and is built again if its files are damaged. Start reading at `image.py`.
"""
