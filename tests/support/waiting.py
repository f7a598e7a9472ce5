"""Polling with a generous deadline, so that a busy machine fails no test."""

import asyncio
import inspect
import time


async def until(condition, seconds=60):
    """The first true value of `condition()`, which may be a coroutine function."""
    deadline = time.monotonic() + seconds
    while True:
        value = condition()
        if value := await value if inspect.isawaitable(value) else value:
            return value
        assert time.monotonic() < deadline, f"still false after {seconds} seconds"
        await asyncio.sleep(0.02)


def wait_for(condition, seconds=60, explain=lambda: ""):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still false after {seconds} seconds\n{explain()}"
        time.sleep(0.05)
    return value
