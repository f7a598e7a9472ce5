"""Where a node listens: one host and one port number, for both TCP and UDP."""

from __future__ import annotations

import ipaddress
import re
from typing import NamedTuple

from atlas.errors import BadInput

DEFAULT_PORT = 7400

_ADDRESS = re.compile(
    r"(?![0-9]+$)(?:https?://)?(?:\[(?P<ipv6>[0-9a-f:.]+)\]|(?P<name>[\w.-]+))(?::(?P<port>[0-9]{1,5}))?/?",
    re.ASCII | re.IGNORECASE,
)


class Address(NamedTuple):
    """A host, by name or number, and a port."""

    host: str
    port: int

    @classmethod
    def parse(cls, text: str, default_port: int = DEFAULT_PORT) -> Address:
        """`HOST`, `HOST:PORT` or `[IPV6]:PORT`. A node's URL will do too, since people paste those."""
        if match := _ADDRESS.fullmatch(text.strip()):
            port = int(match["port"] or default_port)
            if port < 1 << 16:
                return cls((match["ipv6"] or match["name"]).lower(), port)
        raise BadInput(f"{text!r} is not an address: write HOST:PORT, as in 127.0.0.1:7400 or [::1]:7400")

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"

    @property
    def is_wildcard(self) -> bool:
        """Whether it stands for every interface, so that it names no machine to others."""
        try:
            return ipaddress.ip_address(self.host).is_unspecified
        except ValueError:
            return False
