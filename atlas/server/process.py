"""A node as a process: its event loop, its log and its signals."""

from __future__ import annotations

import asyncio
import gc
import logging
import resource
import signal
import sys
import time
from contextlib import suppress

import uvloop

from atlas.languages import sparql
from atlas.overlay.tasks import TICK_SECONDS
from atlas.server.node import Node
from atlas.server.settings import NodeSettings

log = logging.getLogger(__name__)

_SIGNALS = (signal.SIGTERM, signal.SIGINT)
_OBJECTS_A_COLLECTION = 10_000
_WANTED_FILES = 65_536
_NOTICEABLE_PAUSE_SECONDS = 1.5


def new_loop() -> asyncio.AbstractEventLoop:
    return uvloop.new_event_loop()


def run(settings: NodeSettings) -> None:
    """Serve until SIGTERM or SIGINT, or until the node has left. A second signal ends it at once."""
    settings.check()
    _log_to_standard_error(settings.log_level)
    allow_many_files()
    # A worker thread then keeps the event loop waiting for 1 ms at a time, not 5.
    sys.setswitchinterval(0.001)
    # Otherwise the first query builds the largest parser, while heartbeats wait.
    sparql.GRAMMAR.load()
    # A full collection would otherwise go through every module and parser table, for a tenth of a second.
    gc.freeze()
    gc.set_threshold(_OBJECTS_A_COLLECTION)
    with asyncio.Runner(loop_factory=new_loop) as runner:
        runner.run(_serve(Node(settings)))


def allow_many_files() -> None:
    """Raise the limit on open files, since each subscriber and peer takes a socket."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _WANTED_FILES if hard == resource.RLIM_INFINITY else min(_WANTED_FILES, hard)
    if 0 <= soft < wanted:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


async def _serve(node: Node) -> None:
    loop = asyncio.get_running_loop()
    living = asyncio.create_task(_live(node))

    def interrupt() -> None:
        living.cancel()
        for number in _SIGNALS:
            loop.remove_signal_handler(number)
            signal.signal(number, signal.SIG_DFL)

    for number in _SIGNALS:
        loop.add_signal_handler(number, interrupt)
    try:
        with suppress(asyncio.CancelledError):
            await living
    finally:
        await node.stop()
    log.info("stopped")


async def _live(node: Node) -> None:
    await node.start()
    network, name = node.network, node.overlay.me.id.hex()[:12]
    log.info(
        "node %s of network %s listens at %s (%d replicas, %d keys, %d shards; data in %s)",
        *(name, network.salt.hex()[:8], node.url),
        *(network.replicas, network.keys, network.shard_count, node.settings.data),
    )
    if not (node.settings.bind_address.is_loopback or node.settings.tls_cert):
        log.warning("without --tls-cert, secrets and data cross the network unencrypted")
    print(f"Atlas node {name} is ready at {node.url}", flush=True)
    while not node.finished.is_set():
        before = time.monotonic()
        with suppress(TimeoutError):
            async with asyncio.timeout(TICK_SECONDS):
                await node.finished.wait()
        if (pause := time.monotonic() - before) > _NOTICEABLE_PAUSE_SECONDS:
            log.warning("this node stood still for %.1f seconds, so others may have taken it for dead", pause)
    if node.failure:
        raise node.failure


def _log_to_standard_error(level: str) -> None:
    formatter = logging.Formatter("%(asctime)s %(levelname)-7s %(message)s", "%Y-%m-%dT%H:%M:%SZ")
    formatter.converter = time.gmtime
    handler = logging.StreamHandler()
    handler.setFormatter(formatter)
    # The libraries stay at warnings: kademlia logs every step of a look-up.
    logging.basicConfig(level=logging.WARNING, handlers=[handler])
    logging.getLogger("atlas").setLevel(level.upper())
