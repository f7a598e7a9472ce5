"""An event loop whose time is virtual, and which can stop all of one process's work as SIGSTOP does."""

import asyncio
import functools
import heapq
from contextvars import ContextVar

PROCESS = ContextVar("process", default=None)

# Far more than any step needs: beyond it, something is spinning without letting time pass.
_MOST_CALLBACKS_AT_ONE_TIME = 2_000_000


class VirtualLoop(asyncio.BaseEventLoop):
    def __init__(self):
        super().__init__()
        self._now = 0.0
        self._callbacks = 0

    def time(self):
        return self._now

    def resume(self, handles):
        self._ready.extend(handles)

    def _write_to_self(self):
        """No other thread ever needs to wake this loop."""

    def _run_once(self):
        while not self._ready:
            timer = heapq.heappop(self._scheduled)
            timer._scheduled = False
            if not timer.cancelled():
                if timer.when() > self._now:
                    self._now, self._callbacks = timer.when(), 0
                self._ready.append(timer)
        self._callbacks += len(self._ready)
        assert self._callbacks < _MOST_CALLBACKS_AT_ONE_TIME, "time stands still"
        for _ in range(len(self._ready)):
            handle = self._ready.popleft()
            if handle.cancelled():
                continue
            process = handle._context.get(PROCESS)
            if process is not None and process.frozen:
                process.parked.append(handle)
            else:
                handle._run()


def run(main):
    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        return runner.run(main)


def in_virtual_time(test):
    @functools.wraps(test)
    def wrapper(**arguments):
        async def limited():
            async with asyncio.timeout(1000):
                await test(**arguments)

        run(limited())

    return wrapper
