"""Sending part of one copy of the commit log to another."""

from __future__ import annotations

from bisect import bisect_right
from itertools import accumulate

from atlas.limits import MB
from atlas.shards.log.commit_log import CommitLog, Outline
from atlas.shards.log.messages import LogPage
from atlas.shards.log.records import Checkpoint, Record

PAGE_RECORDS = 2_000
_PAGE_BYTES = 4 * MB


def next_page(log: CommitLog, theirs: Outline, until: int) -> LogPage:
    """The first of the records up to `until` that the copy with this outline lacks."""
    agreed, checkpoint = log.agrees_until(theirs), None
    if agreed < log.base.version:
        agreed, checkpoint = log.base.version, log.base.pack()
    records = [record.pack() for record in log.between(agreed, until, PAGE_RECORDS)]
    fitting = bisect_right(list(accumulate(map(len, records))), _PAGE_BYTES)
    return LogPage(checkpoint, agreed, records[: max(1, fitting)])


def merge_page(log: CommitLog, page: LogPage) -> int:
    """Returns the version up to which the two copies now agree."""
    records = [Record.unpack(packed) for packed in page.records]
    log.merge(Checkpoint.unpack(page.checkpoint) if page.checkpoint else None, page.agreed, records)
    return records[-1].version if records else page.agreed
