"""An event loop whose time is virtual, and which can stop all of one process's work as SIGSTOP does."""

import asyncio
import functools
import gc
import heapq
from contextvars import ContextVar
from itertools import count
from unittest.mock import patch

PROCESS = ContextVar("process", default=None)

# Far more than any step needs: beyond it, something is spinning without letting time pass.
_MAX_CALLBACKS_AT_ONE_TIME = 200_000


class VirtualLoop(asyncio.BaseEventLoop):
    def __init__(self):
        super().__init__()
        self._now = 0.0
        self._timers = []
        self._numbers = count()

    def time(self):
        return self._now

    def call_soon(self, callback, *arguments, context=None):
        self._ready.append(handle := asyncio.Handle(callback, arguments, self, context))
        return handle

    def call_later(self, delay, callback, *arguments, context=None):
        return self.call_at(self._now + delay, callback, *arguments, context=context)

    def call_at(self, when, callback, *arguments, context=None):
        handle = asyncio.Handle(callback, arguments, self, context)
        heapq.heappush(self._timers, (when, next(self._numbers), handle))
        return handle

    def run_in_executor(self, executor, work, *arguments):
        async def soon():
            await asyncio.sleep(0.001)
            return work(*arguments)

        return self.create_task(soon())

    def resume(self, handles):
        self._ready.extend(handles)

    def _write_to_self(self):
        """No other thread ever needs to wake this loop."""

    def _run_once(self):
        """All that happens at one instant."""
        ready = self._ready
        while not ready:
            when, _, handle = heapq.heappop(self._timers)
            if not handle._cancelled:
                self._now = max(when, self._now)
                ready.append(handle)
        for _ in range(_MAX_CALLBACKS_AT_ONE_TIME):
            handle = ready.popleft()
            process = handle._context.get(PROCESS)
            if process is not None and process.frozen:
                process.parked.append(handle)
            elif not handle._cancelled:
                handle._run()
            if not ready:
                return
        raise AssertionError("time stands still")


def run(main):
    """The garbage collector is off meanwhile, since it would run at other moments each time."""
    gc.disable()
    try:
        with (
            asyncio.Runner(loop_factory=VirtualLoop) as runner,
            patch("time.monotonic", runner.get_loop().time),
        ):
            return runner.run(main)
    finally:
        gc.enable()


def in_virtual_time(test):
    @functools.wraps(test)
    def wrapper(**arguments):
        async def limited():
            async with asyncio.timeout(1000):
                await test(**arguments)

        run(limited())

    return wrapper
