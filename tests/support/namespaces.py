"""Test hosts in network namespaces, on a bridge that leads nowhere else. Linux and root only."""

import ctypes
import os
import shutil
import subprocess
from contextlib import ExitStack, contextmanager

import pytest

from tests.support.processes import Cluster, NodeProcess

_NOBODY = "02:00:00:00:00:00"


def _ip(*words):
    subprocess.run(["ip", *" ".join(words).split()], check=True, capture_output=True)


def _enter(namespace):
    if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), 0):
        raise OSError(ctypes.get_errno(), "setns failed")


class Hosts:
    def __init__(self, count):
        self.hub = f"atlas-test-{os.getpid()}"
        self.names = [f"{self.hub}-{number}" for number in range(count)]
        self.addresses = [f"10.74.0.{number + 1}" for number in range(count)]

    def cut(self, sources, targets):
        """Packets from `sources` to `targets` vanish, with no error for the sender."""
        for source in sources:
            for target in targets:
                _ip(
                    "-n",
                    self.names[source],
                    "neigh replace",
                    self.addresses[target],
                    f"lladdr {_NOBODY} dev eth0",
                )

    def heal(self):
        for name in self.names:
            _ip("-n", name, "neigh flush dev eth0 nud permanent")


@contextmanager
def hosts(count):
    """This thread, and those that it starts, are meanwhile on the bridge and can reach every host."""
    if os.geteuid() != 0 or not shutil.which("ip"):
        pytest.skip("network namespaces need root and iproute2")
    made = Hosts(count)
    with ExitStack() as undo:
        for name in (made.hub, *made.names):
            try:
                _ip("netns add", name)
            except subprocess.CalledProcessError as error:
                pytest.skip(f"network namespaces are not allowed here: {error.stderr.decode().strip()}")
            undo.callback(_ip, "netns delete", name)
            _ip("-n", name, "link set lo up")
        _ip("-n", made.hub, "link add hub up type bridge")
        _ip("-n", made.hub, "address add 10.74.0.254/24 dev hub")
        for number, (name, address) in enumerate(zip(made.names, made.addresses, strict=True)):
            _ip("-n", made.hub, f"link add port{number} up master hub type veth peer name eth0 netns", name)
            _ip("-n", name, f"address add {address}/24 dev eth0")
            _ip("-n", name, "link set eth0 up")
        undo.callback(_enter, undo.enter_context(open("/proc/thread-self/ns/net")))
        with open(f"/run/netns/{made.hub}") as hub:
            _enter(hub)
        yield made


class ClusterOnHosts(Cluster):
    def __init__(self, folder, hosts, *flags):
        super().__init__(folder, len(hosts.names), *flags)
        self._hosts = hosts

    def new_node(self, number):
        return NodeProcess(
            self.folder / f"node-{number}",
            *self._flags,
            address=f"{self._hosts.addresses[number]}:7400",
            prefix=("ip", "netns", "exec", self._hosts.names[number]),
        )
