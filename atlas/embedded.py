"""A node inside this process. It is reached like any other, but through a private Unix socket."""

from __future__ import annotations

import asyncio
import atexit
import os
import threading
from concurrent.futures import Future
from pathlib import Path

from atlas.client.failover import Endpoint
from atlas.server.node import Node
from atlas.server.process import new_loop
from atlas.server.settings import NodeSettings


class EmbeddedNode:
    """Started on making. Its own thread keeps it apart from any event loop of the caller's."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self._settings = NodeSettings(Path(folder), embedded=True)
        self._started: Future[str] = Future()
        self._stopping: Future[None] = Future()
        self._thread = threading.Thread(target=self._run, name="atlas-node", daemon=True)
        self._thread.start()
        atexit.register(self.stop)
        try:
            path = self._started.result()
        except BaseException:
            self.stop()
            raise
        self.endpoint = Endpoint(f"the embedded node in {folder}", "localhost", 80, socket_path=path)

    def stop(self) -> None:
        atexit.unregister(self.stop)
        if not self._stopping.done():
            self._stopping.set_result(None)
        self._thread.join()

    def _run(self) -> None:
        try:
            with asyncio.Runner(loop_factory=new_loop) as runner:
                runner.run(self._serve())
        except BaseException as error:
            if self._started.done():
                raise
            self._started.set_exception(error)

    async def _serve(self) -> None:
        node = Node(self._settings)
        try:
            await node.start()
            self._started.set_result(str(node.socket_path))
            await asyncio.wrap_future(self._stopping)
        finally:
            await node.stop()
