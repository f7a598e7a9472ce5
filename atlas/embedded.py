"""A node inside this process. It is reached like any other, but through a private Unix socket."""

from __future__ import annotations

import asyncio
import atexit
import os
import threading
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from atlas.client.failover import Endpoint
from atlas.host import starting_node
from atlas.server.settings import NodeSettings

_running: set[EmbeddedNode] = set()


class EmbeddedNode:
    """Starts a node in a thread of its own, which keeps it apart from any event loop of the caller's."""

    def __init__(self, folder: str | os.PathLike[str], keep_history: float | None = None) -> None:
        self._settings = NodeSettings(Path(folder), embedded=True)
        if keep_history is not None:
            self._settings = replace(self._settings, keep_history=keep_history)
        self._lock_file = Path(folder).absolute() / "node.lock"
        self._started: Future[str] = Future()
        self._stopping: Future[None] = Future()
        self._thread = threading.Thread(target=self._run, name="atlas-node", daemon=True)
        with starting_node():
            self._thread.start()
            _running.add(self)
            atexit.register(self.stop)
            try:
                path = self._started.result()
            except BaseException:
                self.stop()
                raise
        self.endpoint = Endpoint(f"the embedded node in {folder}", "localhost", 80, socket_path=path)

    def stop(self) -> None:
        """Stop the node. In a forked process this does nothing, since the node is the parent's."""
        atexit.unregister(self.stop)
        if self in _running:
            if not self._stopping.done():
                self._stopping.set_result(None)
            self._thread.join()
            _running.discard(self)

    def _run(self) -> None:
        try:
            from atlas.server.process import new_loop

            with asyncio.Runner(loop_factory=new_loop) as runner:
                runner.run(self._serve())
        except BaseException as error:
            if self._started.done():
                raise
            self._started.set_exception(error)

    async def _serve(self) -> None:
        from atlas.server.node import Node

        node = Node(self._settings)
        try:
            await node.start()
            self._started.set_result(str(node.socket_path))
            await asyncio.wrap_future(self._stopping)
        finally:
            await node.stop()


def _drop_inherited_locks() -> None:
    """Close the parent's lock files after a fork, or this process would keep a closed folder locked."""
    while _running:
        node = _running.pop()
        with suppress(OSError), open(os.devnull) as nothing:
            lock = node._lock_file.stat()
            for descriptor in map(int, os.listdir("/dev/fd")):
                with suppress(OSError):
                    if os.path.samestat(os.fstat(descriptor), lock):
                        # Replaced and not closed, because a file object will still close this number.
                        os.dup2(nothing.fileno(), descriptor, inheritable=False)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_drop_inherited_locks)
