"""Everything that can be chosen about one node. The command line imports it, so it stays light."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from atlas.errors import CannotStart
from atlas.limits import Limits
from atlas.overlay.address import DEFAULT_PORT, Address
from atlas.shards.settings import DEFAULT_HISTORY_SECONDS, NetworkSettings

LOG_LEVELS = ("debug", "info", "warning", "error")

_FIXED_BY_FOUNDER = ("replicas", "keys", "shard_bits", "numeric_domain", "repair_after")


@dataclass(frozen=True, slots=True)
class NodeSettings:
    """Each field but `limits` and `embedded` is a flag of `atlas node`: `key_file` is `--key-file`."""

    data: Path
    bind: str = f"127.0.0.1:{DEFAULT_PORT}"  # port 0 takes any free port
    advertise: str | None = None  # HOST or HOST:PORT at which other nodes reach this one
    join: tuple[str, ...] = ()

    # None is the network's value, or the default when this node founds one.
    replicas: int | None = None
    keys: int | None = None
    shard_bits: int | None = None
    numeric_domain: tuple[float, float] | None = None
    repair_after: float | None = None

    key_file: Path | None = None
    tls_cert: Path | None = None
    tls_key: Path | None = None
    tls_ca: Path | None = None
    publishers: Path | None = None
    readers: Path | None = None
    open: bool = False  # anyone who can reach the port may publish
    cors: tuple[str, ...] = ()
    allow_fetch: tuple[str, ...] = ()

    log_level: str = "info"
    keep_history: float = DEFAULT_HISTORY_SECONDS
    limits: Limits = field(default_factory=Limits)
    embedded: bool = False  # no TCP or UDP port: HTTP on a private Unix socket

    @property
    def bind_address(self) -> Address:
        return Address.parse(self.bind)

    @property
    def seeds(self) -> list[Address]:
        return [Address.parse(seed) for seed in self.join]

    def advertised(self, port: int) -> Address:
        """The address that other nodes are told, once this one is listening on `port`."""
        if self.advertise:
            return Address.parse(self.advertise, port)
        return Address(self.bind_address.host, port)

    def new_network(self, salt: bytes) -> NetworkSettings:
        return NetworkSettings(salt=salt, **self._chosen())

    def check_against(self, network: NetworkSettings) -> None:
        for name, chosen in self._chosen().items():
            if chosen != (fixed := getattr(network, name)):
                raise CannotStart(
                    f"{_flag(name)} is {_shown(chosen)} here but {_shown(fixed)} in the network, "
                    "whose founder fixed it: leave the flag out"
                )

    def check(self) -> None:
        """Refuse what cannot work or is unsafe, before any file or port is touched."""
        if not 0 <= self.keep_history < math.inf:
            raise CannotStart(
                f"--keep-history is {self.keep_history:g}, but must be a number of seconds from 0"
            )
        self._check_ranges()
        if self.embedded:
            return
        if any(address.port == 0 for address in (*self.seeds, self.advertised(DEFAULT_PORT))):
            raise CannotStart("only --bind can have port 0: --join and --advertise need a node's real port")
        if (self.tls_key or self.tls_ca) and not self.tls_cert:
            raise CannotStart(
                "--tls-key and --tls-ca need --tls-cert, this node's certificate (is ATLAS_TLS_CA set?)"
            )
        if self.open and self.publishers:
            raise CannotStart("--open lets anyone publish and --publishers only some: give one of them")
        if not self.bind_address.is_loopback:
            self._check_exposure()

    def _check_exposure(self) -> None:
        exposed = f"--bind {self.bind} can be reached from other machines, so it needs"
        if not self.key_file:
            raise CannotStart(f"{exposed} --key-file: make a network key with `atlas keygen`")
        if not (self.publishers or self.open):
            raise CannotStart(f"{exposed} --publishers FILE, or --open to let anyone publish")
        if self.advertised(DEFAULT_PORT).is_wildcard:
            raise CannotStart(f"{exposed} --advertise HOST, the name or address that they should use")

    def _check_ranges(self) -> None:
        network = self.new_network(b"")
        low, high = network.numeric_domain or (0, 1)
        rules = (
            ("replicas", 1 <= network.replicas <= 15, "from 1 to 15"),
            ("keys", network.keys in (3, 7), "3 or 7"),
            ("shard_bits", 2 <= network.shard_bits <= 12, "from 2 to 12"),
            ("numeric_domain", 0 < high - low < math.inf, "LOW:HIGH, both finite and LOW the smaller"),
            ("repair_after", 0 < network.repair_after < math.inf, "a number of seconds above 0"),
            ("log_level", self.log_level in LOG_LEVELS, "one of " + ", ".join(LOG_LEVELS)),
        )
        for name, holds, wanted in rules:
            if not holds:
                raise CannotStart(f"{_flag(name)} is {_shown(getattr(self, name))}, but must be {wanted}")
        for limit in fields(self.limits):
            if (value := getattr(self.limits, limit.name)) is not None and not 0 < value < math.inf:
                raise CannotStart(f"{_flag(limit.name)} is {_shown(value)}, but must be a number above 0")

    def _chosen(self) -> dict[str, Any]:
        return {name: value for name in _FIXED_BY_FOUNDER if (value := getattr(self, name)) is not None}


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _shown(value: object) -> str:
    if isinstance(value, tuple):
        return ":".join(map(_shown, value))
    return "not set" if value is None else str(value).removesuffix(".0")
