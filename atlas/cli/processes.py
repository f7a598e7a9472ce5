"""Node processes on this machine, for `atlas cluster` and `atlas demo`."""

from __future__ import annotations

import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Self

import atlas
from atlas.errors import CannotStart

STOP_SECONDS = 20
INTERRUPT_SECONDS = 2


class NodeProcess:
    """One `atlas node` that this command has started."""

    def __init__(self, folder: Path, flags: Sequence[str], environment: Mapping[str, str]) -> None:
        self.name = folder.name
        self.log = folder.with_suffix(".log")
        self.id = self.url = ""
        # The node runs this same copy of Atlas, and nothing from the working directory.
        search = [str(Path(atlas.__file__).parents[1]), *filter(None, [environment.get("PYTHONPATH")])]
        with self.log.open("ab") as log:
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", "atlas", "node", "--data", str(folder), *flags],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
                env={**environment, "PYTHONPATH": os.pathsep.join(search)},
            )

    def wait_until_ready(self) -> None:
        if self.url:
            return
        words = self.process.stdout.readline().split() if self.process.stdout else []
        if not words:
            self.process.wait()
            said = self.log.read_text(errors="replace").strip().rpartition("\n")[2]
            raise CannotStart(f"{self.name} did not start: {said.removeprefix('atlas: ') or 'it was killed'}")
        self.id, self.url = words[2], words[-1]


class LocalNetwork:
    """Several node processes. Leaving the `with` block stops them, also after SIGTERM or an interrupt."""

    def __init__(self, folder: Path, environment: Mapping[str, str]) -> None:
        self.nodes: list[NodeProcess] = []
        self._folder = folder
        self._environment = environment

    def start(self, addresses: Sequence[str], flags: Sequence[str]) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        for number, address in enumerate(addresses, 1):
            folder, joining = self._folder / f"node-{number}", []
            # Used folders start together, since a node may need its old peers before it is ready.
            if self.nodes and not (folder.is_dir() and any(folder.iterdir()) and address[-2:] != ":0"):
                self.nodes[0].wait_until_ready()
                joining = ["--join", self.nodes[0].url.partition("://")[2]]
            elif self.nodes:
                joining = ["--join", addresses[0]]
            self.nodes.append(NodeProcess(folder, ["--bind", address, *joining, *flags], self._environment))
        for node in self.nodes:
            node.wait_until_ready()

    def endings(self) -> Iterator[NodeProcess]:
        """Each node as it ends, until all have."""
        running = list(self.nodes)
        while running:
            time.sleep(0.2)
            for node in [node for node in running if node.process.poll() is not None]:
                running.remove(node)
                yield node

    def __enter__(self) -> Self:
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
        return self

    def __exit__(self, kind: object, *_: object) -> bool:
        interrupted = kind is KeyboardInterrupt
        if interrupted:  # a terminal has told the nodes too, and a second signal would cut their stop short
            self._wait(INTERRUPT_SECONDS)
        for node in self.nodes:
            node.process.terminate()
        self._wait(STOP_SECONDS)
        for node in self.nodes:
            with node.process:
                node.process.kill()
        return interrupted

    def _wait(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        with suppress(subprocess.TimeoutExpired, KeyboardInterrupt):
            for node in self.nodes:
                node.process.wait(max(0, deadline - time.monotonic()))
