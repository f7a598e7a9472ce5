"""Running a regular expression over a column without losing hold of the deadline.

The engine never backtracks, but a search can still cost the pattern's size for each character, and
replacing can search again from each match. A call cannot be interrupted, so ordinary texts go in
batches that are short even at worst, and any other goes to a process that can be killed.

The engine refuses back-references, and patterns that its automata would be too large for. Those go to
`backtracking`, also in a process.
"""

from __future__ import annotations

import math
import pickle
import re
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

import numpy as np
import polars as pl

from atlas.errors import LimitExceeded
from atlas.limits import MB, Budget

# A step is one state of the pattern on one byte. A batch is about a second at worst, and usually far less.
_BATCH_STEPS = 2e8
_MAX_STATES = 1e6  # the engine refuses a larger pattern
_REPEATS = re.compile(r"\{\s*(?:[0-9]*\s*,\s*)?([0-9]{1,9})\s*,?\s*\}")
_POLL_SECONDS = 0.02

_ESCAPE, _CLASS = re.compile(r"\\.", re.DOTALL), re.compile(r"\\[wWdD]")
_IN_ASCII = {r"\w": "[0-9A-Za-z_]", r"\W": "[^0-9A-Za-z_]", r"\d": "[0-9]", r"\D": "[^0-9]"}

# How the engine says that a pattern is beyond it. The pattern that it quotes is indented.
_BEYOND_THE_ENGINE = re.compile(
    r"^(?:regex error: )?Compiled regex exceeds size limit"
    r"|^error: (?:backreferences are not|look-around|exceed the maximum|decimal literal invalid)",
    re.MULTILINE,
)
_BACKTRACKING = str(Path(__file__).with_name("backtracking.py"))
_BACKTRACKING_BYTES = 256 * MB  # besides what its texts take
_RESULT_TYPES = {"contains": pl.Boolean, "count_matches": pl.UInt32, "replace_all": pl.String}

_CHILD = """
import pickle, sys
texts, method, arguments = pickle.load(sys.stdin.buffer)
pickle.dump(getattr(texts.str, method)(*arguments), sys.stdout.buffer)
"""


def for_ascii(pattern: str) -> str:
    """A pattern that matches ASCII texts alike. Unicode's classes take the engine milliseconds to compile."""
    return _ESCAPE.sub(lambda found: _IN_ASCII.get(found[0], found[0]), pattern)


def run(texts: pl.Series, budget: Budget, method: str, pattern: str, *more: str) -> pl.Series | None:
    """`texts.str.method(pattern, *more)`, or None if the pattern is not valid."""

    def apply(some: pl.Series) -> pl.Series:
        budget.check()
        result: pl.Series = getattr(some.str, method)(narrowed, *more)
        return result

    states = min(
        math.prod(float(count) + 1 for count in _REPEATS.findall(pattern)) * len(pattern), _MAX_STATES
    )
    lengths = np.nan_to_num(texts.str.len_bytes().to_numpy().astype(np.float64))
    is_ascii = _CLASS.search(pattern) and lengths.sum() == texts.str.len_chars().cast(pl.Int64).sum()
    narrowed = for_ascii(pattern) if is_ascii else pattern
    steps = lengths * (states if method == "contains" else states + lengths)
    try:
        if steps.sum() <= _BATCH_STEPS:
            return apply(texts)
        apply(pl.Series([""]))
    except pl.exceptions.ComputeError as error:
        if not _BEYOND_THE_ENGINE.search(str(error)):
            return None
        memory = _BACKTRACKING_BYTES + min(budget.memory, 64 * int(lengths.sum()) + 128 * len(texts))
        found = _in_process([_BACKTRACKING], (memory, (texts.to_list(), method, pattern, *more)), budget)
        return None if found is None else pl.Series(found, dtype=_RESULT_TYPES[method])
    long, short = np.flatnonzero(steps > _BATCH_STEPS), np.flatnonzero(steps <= _BATCH_STEPS)
    cuts = np.flatnonzero(np.diff(steps[short].cumsum() // _BATCH_STEPS)) + 1
    parts = [apply(texts.gather(batch)) for batch in np.split(short, cuts)]
    if len(long):
        parts.append(_in_process(["-c", _CHILD], (texts.gather(long), method, (narrowed, *more)), budget))
    return pl.concat(parts).gather(np.append(short, long).argsort(kind="stable"))


def _in_process(program: list[str], job: object, budget: Budget) -> Any:
    """What a Python program writes, given `job`. Both are pickled."""
    with TemporaryFile() as given, TemporaryFile() as returned:
        pickle.dump(job, given)
        given.seek(0)
        command = [sys.executable, "-P", *program]
        with subprocess.Popen(command, stdin=given, stdout=returned, stderr=subprocess.DEVNULL) as child:
            try:
                while child.poll() is None:
                    budget.check()
                    time.sleep(_POLL_SECONDS)
            finally:
                child.kill()
        if child.returncode:
            raise LimitExceeded(
                "a regular expression is too large to run, or needs too much memory on this text"
            )
        returned.seek(0)
        return pickle.load(returned)
