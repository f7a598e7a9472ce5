"""Messages of any size on one WebSocket.

A frame is a header (the call's number and a kind), a payload, and, in a network with a key, a tag.
A long message is cut into frames, so that short ones pass it and its progress can be seen.
"""

from __future__ import annotations

import asyncio
import struct
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import suppress
from enum import IntEnum
from typing import TypeAlias

from aiohttp import ClientWebSocketResponse, WSMsgType, web

from atlas.limits import GB, KB
from atlas.overlay.codec import Piece
from atlas.overlay.credentials import Seal

Socket: TypeAlias = "ClientWebSocketResponse[bool] | web.WebSocketResponse[bool]"

PART_BYTES = 128 * KB
MAX_FRAME_BYTES = PART_BYTES + KB
_MAX_UNFINISHED_BYTES = 16 * GB
_HEADER = struct.Struct("<Q")


class FrameKind(IntEnum):
    CALL = 1
    REPLY = 2
    ERROR = 3
    CANCEL = 4
    PING = 5
    PONG = 6
    PART = 7  # more of this message follows; its last frame has the real kind


class Link:
    """Cuts messages into signed frames, and puts those that arrive together again."""

    def __init__(self, socket: Socket, seals: tuple[Seal, Seal] | None) -> None:
        self.heard = False  # set by every frame; whoever watches for silence clears it
        self._socket = socket
        self._signing = seals[0] if seals else None
        self._checking = seals[1] if seals else None
        self._aborted = False
        self._turn = asyncio.Lock()
        self._unfinished: dict[int, bytearray] = {}
        # aiohttp offers only a polite close, which would wait for a frozen peer to read.
        assert socket._writer
        self._transport = socket._writer.transport

    async def send(self, kind: FrameKind, number: int, pieces: Sequence[Piece] = ()) -> int:
        """Send a message, and return its size. On a broken link it is lost, and `messages` ends."""
        size = sum(map(len, pieces))
        try:
            if size <= PART_BYTES:
                await self._write(kind, number, pieces)
                return size
            for part in _parts(pieces):
                async with self._turn:
                    await self._write(FrameKind.PART, number, part)
                # A fast reader never makes the write wait, and heartbeats need their turn.
                await asyncio.sleep(0)
            await self._write(kind, number, ())
        except OSError:
            self.abort()
        return size

    async def messages(self) -> AsyncIterator[tuple[int, int, bytearray]]:
        """Each message's kind, number and content, until the link breaks.

        A PART has no content, and shows progress.
        """
        while (received := await self._socket.receive()).type is WSMsgType.BINARY:
            frame = self._checking.check(received.data) if self._checking else memoryview(received.data)
            if frame is None or len(frame) < _HEADER.size:
                return
            self.heard = True
            number, kind = divmod(_HEADER.unpack_from(frame)[0], 256)
            content = self._unfinished.pop(number, None) or bytearray()
            content += frame[_HEADER.size :]
            if kind == FrameKind.PART:
                self._unfinished[number], content = content, bytearray()
                if sum(map(len, self._unfinished.values())) > _MAX_UNFINISHED_BYTES:
                    return
            yield kind, number, content

    def abort(self) -> None:
        self._aborted = True
        self._transport.abort()

    async def close(self) -> None:
        self.abort()
        with suppress(OSError):
            await self._socket.close()

    async def _write(self, kind: FrameKind, number: int, pieces: Sequence[Piece]) -> None:
        # Under TLS the transport would go on taking frames, and log each one that it drops.
        if self._aborted:
            raise ConnectionResetError
        frame = b"".join((_HEADER.pack(number << 8 | kind), *pieces))
        await self._socket.send_bytes(self._signing.sign(frame) if self._signing else frame)


def _parts(pieces: Sequence[Piece]) -> Iterator[list[Piece]]:
    part: list[Piece] = []
    room = PART_BYTES
    for whole in pieces:
        piece = memoryview(whole)
        while len(piece) >= room:
            yield [*part, piece[:room]]
            piece, part, room = piece[room:], [], PART_BYTES
        part.append(piece)
        room -= len(piece)
    yield part
