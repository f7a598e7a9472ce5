"""Requests share one timer, and each still ends at its own deadline."""

import asyncio

from atlas.server.requests.deadlines import Deadlines


async def test_each_timeout_expires_in_its_turn_unless_forgotten():
    deadlines, ended = Deadlines(), []

    async def request(name, seconds, needs):
        try:
            async with asyncio.timeout(None) as timeout:
                deadlines.watch(timeout, seconds)
                try:
                    await asyncio.sleep(needs)
                finally:
                    deadlines.forget(timeout)
        except TimeoutError:
            ended.append(name)

    patient = asyncio.create_task(request("patient", 600, 600))
    await asyncio.gather(
        request("last", 0.3, 600),
        request("finishes", 0.1, 0),
        request("second", 0.2, 600),
        request("overdue", -1, 600),
    )
    assert ended == ["overdue", "second", "last"]
    assert not patient.done()
    patient.cancel()
    deadlines.close()
