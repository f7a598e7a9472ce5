"""The brackets and commas of JSON, found by column, so that a long document can be cut without parsing it."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterator
from typing import IO, NamedTuple

import numpy as np

from atlas.errors import BadDocument, LimitExceeded
from atlas.limits import KB
from atlas.rdf.reading.decoding import count
from atlas.rdf.reading.options import ReadOptions
from atlas.rdf.reading.report import fault

_MARKS = bytes(code in b'"[]{},' for code in range(256))
_STEPS = np.array([(code in b"[{") - (code in b"]}") for code in range(256)], np.int8)


class Span(NamedTuple):
    start: int
    end: int
    single: bool = False  # one value or member, and a long one


class _Scanner:
    def __init__(self, options: ReadOptions) -> None:
        self._max_nesting = options.limits.max_nesting
        self._depth = 0
        self._in_string = self._escaping = False

    def scan(self, block: bytes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each bracket and comma in the next block: its place, its byte, and the depth after it."""
        if self._escaping:
            block = b"_" + block[1:]
        if b"\\" in block:
            block = block.replace(b"\\\\", b"__").replace(b'\\"', b"__")
        self._escaping = block.endswith(b"\\")
        places = np.flatnonzero(np.frombuffer(block.translate(_MARKS), np.bool_))
        marks = np.frombuffer(block, np.uint8)[places]
        quotes = marks == ord('"')
        inside = np.logical_xor.accumulate(quotes) ^ self._in_string
        self._in_string = bool(inside[-1]) if len(inside) else self._in_string
        places, marks = places[~inside & ~quotes], marks[~inside & ~quotes]
        depths = _STEPS[marks].cumsum(dtype=np.int32) + self._depth
        self._depth = int(depths[-1]) if len(depths) else self._depth
        if depths.max(initial=0) > self._max_nesting:
            raise LimitExceeded(f"the JSON is nested deeper than --max-nesting, which is {self._max_nesting}")
        return places, marks, depths


def check_nesting(text: bytes, options: ReadOptions) -> None:
    _Scanner(options).scan(text)


class JsonFile:
    """JSON in a temporary file. A context may come after the keys that it defines, so one pass cannot do."""

    def __init__(self, file: IO[bytes], blocks: Iterator[bytes], options: ReadOptions) -> None:
        self._file = file
        self._options = options
        self._offsets, self._lines = [0], [1]
        for block in blocks:
            file.write(block)
            self._offsets.append(self._offsets[-1] + len(block))
            self._lines.append(self._lines[-1] + count(block, b"\n"))
        file.flush()
        self.size = self._offsets[-1]

    def read(self, start: int, end: int) -> bytes:
        self._file.seek(start)
        return self._file.read(end - start)

    def line_at(self, offset: int) -> int:
        block = bisect_right(self._offsets, offset) - 1
        return self._lines[block] + self.read(self._offsets[block], offset).count(b"\n")

    def after_space(self, start: int, end: int) -> int:
        while start < end:
            block = self.read(start, min(end, start + 4 * KB))
            rest = block.lstrip(b" \t\r\n")
            start += len(block) - len(rest)
            if rest:
                break
        return start

    def runs(self, start: int, end: int, size: int) -> Iterator[Span]:
        """The inside of the array or object at `start`, cut at its own commas into runs of about `size`.

        Only white space may come between its closing bracket and `end`.
        """
        begun = last = start
        for first, final in self._separators(start, end, max(1, size // 4)):
            if first - last > size:
                if last > begun:
                    yield self._filled(Span(begun + 1, last))
                yield Span(last + 1, first, single=True)
                begun = first
            last = final
            if last - begun > size:
                yield self._filled(Span(begun + 1, last))
                begun = last
        if last > begun:
            yield Span(begun + 1, last) if begun == start else self._filled(Span(begun + 1, last))

    def _filled(self, span: Span) -> Span:
        if self.after_space(span.start, span.end) == span.end:
            raise self._malformed("a value is missing", span.end)
        return span

    def _separators(self, start: int, end: int, block_size: int) -> Iterator[tuple[int, int]]:
        """The first and the last in each block, of the value's own commas and its closing bracket."""
        scanner, closing = _Scanner(self._options), {b"[": b"]", b"{": b"}"}[self.read(start, start + 1)]
        for offset in range(start, end, block_size):
            self._options.check()
            places, marks, depths = scanner.scan(self.read(offset, min(end, offset + block_size)))
            closed = np.flatnonzero(depths == 0)[:1]
            own = (depths == 1) & (marks == ord(","))
            if len(closed):
                own[closed[0]], own[closed[0] + 1 :] = True, False
                after = offset + int(places[closed[0]]) + 1
                if marks[closed[0]] != closing[0]:
                    raise self._malformed(f"{closing.decode()} is expected", after)
                if (rest := self.after_space(after, end)) < end:
                    raise self._malformed("there is more after the end of a value", rest)
            if len(found := places[own]):
                yield offset + int(found[0]), offset + int(found[-1])
            if len(closed):
                return
        raise self._malformed("it ends too early", end)

    def _malformed(self, what: str, offset: int) -> BadDocument:
        return fault(f"the JSON is not well formed: {what}", self.line_at(offset))
