"""A program that runs one regular expression on the `regex` package, which backtracks.

It takes the patterns that Polars' engine refuses. Such a search can take exponential time, and the
pattern any amount of memory, so `matching` runs this file as a process that it can kill. To start
quickly it imports nothing of Atlas.
"""

from __future__ import annotations

import pickle
import resource
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache

import regex

_TOKEN = regex.compile(r"\\[1-9][0-9]*|\\.|\(\??|.", regex.DOTALL)


def compiled(pattern: str) -> regex.Pattern[str]:
    """Compile a pattern that is in the syntax of Polars' engine, with XPath's back-references."""
    parts, groups, depth = [], 0, 0
    multiline = regex.search(r"^(\(\?:)?\(\?[si]*m", pattern)
    for token in _TOKEN.findall(pattern):
        depth += (token == "[") - (token == "]" and depth > 0)
        groups += token == "(" and not depth
        if token == r"\z" or (token == "$" and not depth and not multiline):
            token = r"\Z"  # here `$` would also match before a final line break
        elif token[0] == "\\" and token[1:2].isdigit() and not depth:
            end = len(token)
            while end > 2 and int(token[1:end]) > groups:  # digits past the last group's number are text
                end -= 1
            # In XPath, a reference to a group that took no part matches the empty string.
            token = rf"(?({token[1:end]})\g<{token[1:end]}>){token[end:]}"
        parts.append(token)
    return regex.compile("(?-f)" + "".join(parts), regex.VERSION1)


@lru_cache(maxsize=256)
def replacer(template: str, groups: int) -> Callable[[regex.Match[str]], str]:
    """A function that fills in a `template`, which has `${1}` for a group and `$$` for a dollar sign."""
    pieces = regex.findall(r"\$\{(\d+)\}|\$(\$)|([^$]+)", template)
    parts = [
        int(group) if group and int(group) <= groups else dollar + text for group, dollar, text in pieces
    ]
    return lambda found: "".join([part if isinstance(part, str) else found[part] or "" for part in parts])


def _results(texts: list[str | None], method: str, pattern: str, *more: str) -> list[object] | None:
    """What the Polars method of that name would give; None if the pattern is not valid."""
    try:
        program = compiled(pattern)
    except regex.error as error:
        if "too big" in str(error):
            raise
        return None
    filled = replacer("".join(more), program.groups)
    methods: dict[str, Callable[[str], object]] = {
        "contains": lambda text: program.search(text) is not None,
        "count_matches": lambda text: sum(1 for _ in program.finditer(text)),
        "replace_all": lambda text: program.sub(filled, text),
    }
    apply = methods[method]
    return [None if text is None else apply(text) for text in texts]


if __name__ == "__main__":
    memory, job = pickle.load(sys.stdin.buffer)
    with suppress(ValueError, OSError):  # the limit is lower already, or the system has none
        resource.setrlimit(resource.RLIMIT_DATA, (memory, memory))
    pickle.dump(_results(*job), sys.stdout.buffer)
