"""Nodes as `python -m atlas node` processes, and the things that can be done to a process."""

import json
import os
import random
import shutil
import signal
import socket
import subprocess
import sys
import urllib.request
from pathlib import Path

from tests.support.waiting import wait_for

ROOT = Path(__file__).parents[2]
ATLAS = (sys.executable, "-m", "atlas")

_direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def environment(**variables):
    """This process's, without any Atlas settings of whoever runs the tests."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("ATLAS_")}
    return {**inherited, "PYTHONPATH": str(ROOT), **variables}


def free_port():
    """Below the range that the system hands out, so that it stays free while its node is down."""
    while True:
        port = random.SystemRandom().randrange(10_000, 32_000)
        with socket.socket() as tcp, socket.socket(type=socket.SOCK_DGRAM) as udp:
            try:
                tcp.bind(("127.0.0.1", port))
                udp.bind(("127.0.0.1", port))
            except OSError:
                continue
        return port


def get_json(url):
    """None unless the answer is 200."""
    try:
        with _direct.open(url, timeout=10) as response:
            return json.load(response)
    except OSError:
        return None


class NodeProcess:
    def __init__(self, folder, *flags, address=None, prefix=()):
        self.folder = folder
        self.flags = [str(flag) for flag in flags]
        self.address = address or f"127.0.0.1:{free_port()}"
        self.prefix = prefix  # a command to run it under
        self.process = None
        self._log = folder.with_name(folder.name + ".log")

    @property
    def url(self):
        return f"http://{self.address}"

    @property
    def running(self):
        return self.process is not None and self.process.poll() is None

    def log(self):
        return self._log.read_text()

    def launch(self, *flags):
        command = [*self.prefix, *ATLAS, "node", "--data", self.folder, "--bind", self.address]
        self._log.parent.mkdir(parents=True, exist_ok=True)
        with self._log.open("a") as log:
            self._logged_before = len(self.log())
            self.process = subprocess.Popen(
                [*command, *self.flags, *flags], stdout=log, stderr=log, env=environment()
            )
        return self

    def wait_started(self):
        def started():
            assert self.running, f"the node at {self.address} ended:\n{self.log()}"
            return "is ready at" in self.log()[self._logged_before :]

        wait_for(started, explain=self.log)
        return self

    def start(self, *flags):
        return self.launch(*flags).wait_started()

    def status(self):
        return get_json(self.url + "/status")

    def stop(self):
        """SIGTERM. Returns the exit status."""
        self.process.terminate()
        return self.process.wait(60)

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)

    def wipe(self):
        self.kill()
        shutil.rmtree(self.folder)


class Cluster:
    """`with Cluster(folder, 3, "--replicas", "1") as cluster:` gives settled nodes, the founder first."""

    def __init__(self, folder, nodes, *flags):
        self.folder = folder
        self.nodes = []
        self._size = nodes
        self._flags = flags

    def __enter__(self):
        try:
            self.add(1)
            self.add(self._size - 1)
            self.settle()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for node in self.nodes:
            node.kill()

    @property
    def running(self):
        return [node for node in self.nodes if node.running]

    @property
    def urls(self):
        return [node.url for node in self.running]

    @property
    def leader(self):
        """The node that leads the commit log."""
        status = self.running[0].status()
        (address,) = (
            each["address"] for each in status["members"] if each["id"] == status["log"]["holders"][0]
        )
        return next(node for node in self.nodes if node.address == address)

    def add(self, count=1):
        """Start more nodes, all at once."""
        joining = [flag for seed in self.running[:1] for flag in ("--join", seed.address)]
        new = [self.new_node(len(self.nodes) + number) for number in range(count)]
        self.nodes += new
        for node in new:
            node.launch(*joining)
        return [node.wait_started() for node in new]

    def restart(self, *flags):
        """Start every node that is down, all at once."""
        for node in [node.launch(*flags) for node in self.nodes if not node.running]:
            node.wait_started()

    def new_node(self, number):
        return NodeProcess(self.folder / f"node-{number}", *self._flags)

    def settle(self, seconds=90):
        def settled():
            return all((node.status() or {}).get("settled") for node in self.running)

        wait_for(settled, seconds, self.story)

    def story(self):
        return "\n".join(f"--- {node.address}: {node.status()}\n{node.log()[-3000:]}" for node in self.nodes)
