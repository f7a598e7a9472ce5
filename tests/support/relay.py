"""A TCP relay between two test servers, which can be slowed, frozen, listened to and made to corrupt."""

import asyncio
from contextlib import asynccontextmanager, suppress


class Relay:
    def __init__(self, target_port):
        self.port = None
        self.flowing = asyncio.Event()
        self.flowing.set()
        self.seconds_per_64k = 0
        self.alter = lambda data: data  # applied to what the client sends
        self.sent = bytearray()
        self._target_port = target_port
        self._pumps = []

    async def _connect(self, reader, writer):
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self._target_port)
        self._pumps.append(asyncio.create_task(self._pump(reader, far_writer, upstream=True)))
        self._pumps.append(asyncio.create_task(self._pump(far_reader, writer, upstream=False)))

    async def _pump(self, reader, writer, upstream):
        try:
            with suppress(OSError):
                while data := await reader.read(65536):
                    await self.flowing.wait()
                    await asyncio.sleep(self.seconds_per_64k * len(data) / 65536)
                    if upstream:
                        self.sent += data
                        data = self.alter(data)
                    writer.write(data)
                    await writer.drain()
        finally:
            writer.close()


@asynccontextmanager
async def relay_to(port):
    relay = Relay(port)
    server = await asyncio.start_server(relay._connect, "127.0.0.1", 0)
    relay.port = server.sockets[0].getsockname()[1]
    try:
        yield relay
    finally:
        server.close()
        for pump in relay._pumps:
            pump.cancel()
        await asyncio.gather(*relay._pumps, return_exceptions=True)
