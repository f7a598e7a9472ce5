"""Running a regular expression over a column without losing hold of the deadline.

The engine never backtracks, but a search can still cost the pattern's size for each character, and
replacing can search again from each match. A call cannot be interrupted, so ordinary texts go in
batches that are short even at worst, and any other goes to a process that can be killed.
"""

from __future__ import annotations

import math
import pickle
import re
import subprocess
import sys
import time
from tempfile import TemporaryFile

import numpy as np
import polars as pl

from atlas.errors import LimitExceeded
from atlas.limits import Budget

# A step is one state of the pattern on one byte. A batch is about a second at worst, and usually far less.
_BATCH_STEPS = 2e8
_MAX_STATES = 1e6  # the engine refuses a larger pattern
_REPEATS = re.compile(r"\{\s*(?:[0-9]*\s*,\s*)?([0-9]{1,9})\s*,?\s*\}")
_POLL_SECONDS = 0.02

_CHILD = """
import pickle, sys
texts, method, arguments = pickle.load(sys.stdin.buffer)
pickle.dump(getattr(texts.str, method)(*arguments), sys.stdout.buffer)
"""


def run(texts: pl.Series, budget: Budget, method: str, pattern: str, *more: str) -> pl.Series | None:
    """`texts.str.method(pattern, *more)`, or None if the pattern is not valid."""

    def apply(some: pl.Series) -> pl.Series:
        budget.check()
        result: pl.Series = getattr(some.str, method)(pattern, *more)
        return result

    states = min(
        math.prod(float(count) + 1 for count in _REPEATS.findall(pattern)) * len(pattern), _MAX_STATES
    )
    lengths = texts.str.len_bytes().fill_null(0).to_numpy().astype(np.float64)
    steps = lengths * (states if method == "contains" else states + lengths)
    try:
        if steps.sum() <= _BATCH_STEPS:
            return apply(texts)
        apply(pl.Series([""]))
    except pl.exceptions.ComputeError:
        return None
    long, short = np.flatnonzero(steps > _BATCH_STEPS), np.flatnonzero(steps <= _BATCH_STEPS)
    cuts = np.flatnonzero(np.diff(steps[short].cumsum() // _BATCH_STEPS)) + 1
    parts = [apply(texts.gather(batch)) for batch in np.split(short, cuts)]
    if len(long):
        parts.append(_in_process((texts.gather(long), method, (pattern, *more)), budget))
    return pl.concat(parts).gather(np.append(short, long).argsort(kind="stable"))


def _in_process(job: tuple[pl.Series, str, tuple[str, ...]], budget: Budget) -> pl.Series:
    with TemporaryFile() as given, TemporaryFile() as returned:
        pickle.dump(job, given)
        given.seek(0)
        with subprocess.Popen([sys.executable, "-P", "-c", _CHILD], stdin=given, stdout=returned) as child:
            try:
                while child.poll() is None:
                    budget.check()
                    time.sleep(_POLL_SECONDS)
            finally:
                child.kill()
        if child.returncode:
            raise LimitExceeded("the process that ran a regular expression on very long text was stopped")
        returned.seek(0)
        result: pl.Series = pickle.load(returned)
        return result
