"""A progress bar on standard error, drawn only on a terminal."""

from __future__ import annotations

import shutil
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Self

from atlas.client.display import printable
from atlas.errors import AtlasError
from atlas.limits import format_size

BAR_WIDTH = 20
REDRAW_SECONDS = 0.2
ASK_SECONDS = 1.0


def duration(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{rest:02}" if minutes >= 60 else f"{minutes}:{rest:02}"


def _bar(share: float) -> str:
    return f"[{'#' * int(share * BAR_WIDTH):<{BAR_WIDTH}}] {share:4.0%}"


class ProgressLine:
    """Shows how much of a file has been sent, and then how much of it the node says it has stored."""

    def __init__(self, total: int) -> None:
        self._total = total
        self._name = ""
        self._before = self._sent = self._size = 0
        self._began = self._moved = time.monotonic()
        self._ask: Callable[[], float] = lambda: 0.0
        self._stored = 0.0
        self._shown = sys.stderr.isatty()
        self._lock = threading.Lock()
        self._ended = threading.Event()

    def begin(self, name: str, size: int, ask: Callable[[], float] = lambda: 0.0) -> None:
        self._ask, self._stored = ask, 0.0
        self._before += self._size
        self._total = max(self._total, self._before + size)  # a pipe's size is known only now
        self._name, self._size = printable(name), size
        self.sent(0)

    def sent(self, size: int) -> None:
        self._sent, self._moved = size, time.monotonic()

    def line(self, now: float) -> str:
        done = self._before + self._sent
        if stored := self._stored:
            left = duration((now - self._moved) * (1 - stored) / stored)
            return f"{_bar(stored)} stored, {left} left  {self._name}"
        bar = _bar(done / self._total if self._total else 1.0)
        rate = done / max(self._moved - self._began, 1e-3)
        if self._sent >= self._size:
            return f"{bar} {format_size(rate)}/s, storing for {duration(now - self._moved)}  {self._name}"
        left = duration((self._total - done) / rate) if rate else "?"
        return f"{bar} {format_size(rate)}/s, {left} left  {self._name}"

    def ask_node(self) -> None:
        ask = self._ask
        if self._name and self._sent >= self._size:
            with suppress(AtlasError, OSError):  # it has finished, or is an older node
                share = ask()
                if ask is self._ask:
                    self._stored = share

    def clear(self) -> None:
        """Make way for a line of output."""
        self._name = ""
        self._draw()

    def _draw(self) -> None:
        if self._shown:
            with self._lock:
                text = self.line(time.monotonic()) if self._name else ""
                sys.stderr.write(f"\r{text[: shutil.get_terminal_size().columns - 1]}\x1b[K")
                sys.stderr.flush()

    def _redraw(self) -> None:
        while not self._ended.wait(REDRAW_SECONDS):
            if self._name:
                self._draw()

    def _keep_asking(self) -> None:
        while not self._ended.wait(ASK_SECONDS):
            self.ask_node()

    def __enter__(self) -> Self:
        if self._shown:
            threading.Thread(target=self._redraw, daemon=True).start()
            threading.Thread(target=self._keep_asking, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        self.clear()
