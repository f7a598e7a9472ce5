"""Fixtures for testing the SDK and the command line as their users run them."""

import asyncio
import inspect
import os
import pty
import subprocess
import uuid
from contextlib import suppress

import pytest

import atlas
import atlas.aio
from tests.support.processes import ATLAS, Cluster, environment


@pytest.fixture(scope="session")
def url(tmp_path_factory):
    """Of one node process, which the tests share. Each keeps to a graph of its own."""
    with Cluster(tmp_path_factory.mktemp("shared"), 1) as cluster:
        yield cluster.urls[0]


@pytest.fixture
def graph():
    return f"urn:uuid:{uuid.uuid4()}"


class Awaiting:
    """An asyncio store with the face of a blocking one, so that one test serves both."""

    def __init__(self, store, runner=None):
        self._store = store
        self._runner = runner or asyncio.Runner(loop_factory=asyncio.new_event_loop)

    def transaction(self):
        return AwaitingTransaction(self._store.transaction(), self._runner)

    def __getattr__(self, name):
        def call(*arguments, **options):
            made = getattr(self._store, name)(*arguments, **options)
            return self._each(made) if inspect.isasyncgen(made) else self._runner.run(made)

        return call

    def _each(self, changes):
        async def following():
            return await anext(changes, None)

        while change := self._runner.run(following()):
            yield change

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with self._runner:
            self.close()


class AwaitingTransaction(Awaiting):
    @property
    def version(self):
        return self._store.version

    def __enter__(self):
        self._runner.run(self._store.__aenter__())
        return self

    def __exit__(self, *failure):
        self._runner.run(self._store.__aexit__(*failure))


def connect_awaiting(*urls, **options):
    return Awaiting(atlas.aio.connect(*urls, **options))


@pytest.fixture(params=[atlas.connect, connect_awaiting], ids=["blocking", "asyncio"])
def connect(request):
    return request.param


def run(*arguments, input=b"", cwd=None, **variables):
    """`atlas ...`, with its output as text. Whatever happens, there must be no traceback."""
    done = subprocess.run(
        [*ATLAS, *map(str, arguments)],
        input=input,
        capture_output=True,
        cwd=cwd,
        env=environment(**variables),
    )
    done.stdout, done.stderr = done.stdout.decode(), done.stderr.decode()
    assert "Traceback" not in done.stderr
    return done


def output(*arguments, **how):
    done = run(*arguments, **how)
    assert done.returncode == 0, done.stderr
    return done.stdout


def on_terminal(*arguments, **variables):
    """All that `atlas ...` writes to a terminal."""
    near, far = pty.openpty()
    shown = b""
    with subprocess.Popen(
        [*ATLAS, *map(str, arguments)], stdout=far, stderr=far, env=environment(**variables)
    ):
        os.close(far)
        with suppress(OSError):  # how Linux ends a terminal's output
            while chunk := os.read(near, 1 << 16):
                shown += chunk
    os.close(near)
    return shown.decode()
