"""Who may use a route: the readers and publishers lists, the network key, and the limit on guessing."""

from __future__ import annotations

import binascii
import ipaddress
import logging
import time
from base64 import b64decode
from collections import OrderedDict
from enum import Enum
from pathlib import Path

from atlas.errors import CannotStart, Forbidden, Overloaded, Unauthorized
from atlas.server.requests.owners import fingerprint
from atlas.server.settings import NodeSettings

log = logging.getLogger(__name__)

GUESS_BURST = 50
GUESSES_A_SECOND = 2.0
_REMEMBERED = 10_000
_REREAD_SECONDS = 1.0


class Access(Enum):
    PUBLIC = "anyone"
    READ = "readers"
    WRITE = "publishers"
    OPERATE = "operators"


def secret_in(authorization: str | None) -> str | None:
    """The secret in an Authorization header: a bearer token, or the password of Basic."""
    if not authorization:
        return None
    scheme, _, value = authorization.partition(" ")
    if scheme.lower() == "bearer":
        return value.strip() or None
    if scheme.lower() != "basic":
        raise Unauthorized("send the secret as `Authorization: Bearer SECRET`, or as the password of Basic")
    try:
        pair = b64decode(value.strip(), validate=True)
    except (binascii.Error, ValueError):
        raise Unauthorized("the Basic credentials are not base64") from None
    try:
        text = pair.decode()
    except UnicodeDecodeError:
        text = pair.decode("latin-1")  # what `requests` and older browsers send
    return text.partition(":")[2].strip() or None


class SecretList:
    """A file with one secret on each line. Edits take effect within a second."""

    def __init__(self, path: Path, flag: str) -> None:
        self._path = path
        self._flag = flag
        self._marks: frozenset[bytes] = frozenset()
        try:
            self._read()
        except (OSError, UnicodeError) as error:
            raise CannotStart(self._unreadable(error)) from None

    def __contains__(self, mark: bytes) -> bool:
        if time.monotonic() > self._read_at + _REREAD_SECONDS:
            try:
                self._read()
            except (OSError, UnicodeError) as error:
                if self._marks:
                    log.error("%s; nobody is on that list until it can", self._unreadable(error))
                self._marks = frozenset()
        return mark in self._marks

    def _read(self) -> None:
        self._read_at = time.monotonic()
        data = self._path.read_bytes()
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        lines = (line.strip() for line in text.splitlines())
        self._marks = frozenset(fingerprint(line) for line in lines if line and not line.startswith("#"))

    def _unreadable(self, error: Exception) -> str:
        cause = error.strerror if isinstance(error, OSError) else "it is not UTF-8"
        return f"{self._flag} {self._path} cannot be read: {cause}"


class GuessLimiter:
    """A rate limit on the new secrets that one address may try, whether they are right or wrong.

    Right ones count too, or a guesser could go on at full speed and wait for the one success.
    """

    def __init__(self) -> None:
        self._allowances: OrderedDict[str, tuple[float, float]] = OrderedDict()
        self._accepted: OrderedDict[tuple[str, bytes], None] = OrderedDict()

    def attempt(self, address: str, mark: bytes, now: float) -> None:
        if (address, mark) in self._accepted:
            return
        left, then = self._allowances.pop(address, (GUESS_BURST, now))
        left = min(GUESS_BURST, left + (now - then) * GUESSES_A_SECOND)
        self._allowances[address] = (left - 1 if left >= 1 else left, now)
        if len(self._allowances) > _REMEMBERED:
            self._allowances.popitem(last=False)
        if left < 1:
            raise Overloaded("too many different secrets came from this address: try again shortly")

    def accept(self, address: str, mark: bytes) -> None:
        self._accepted[address, mark] = None
        self._accepted.move_to_end((address, mark))
        if len(self._accepted) > _REMEMBERED:
            self._accepted.popitem(last=False)


def _subscriber(address: str) -> str:
    """The address to count guesses by. For IPv6 that is the /64, since one user has all of it."""
    if ":" not in address or "." in address:
        return address
    return str(ipaddress.IPv6Network((address.partition("%")[0], 64), strict=False))


class Gate:
    """Decides from a request's secret whether it may use a route."""

    def __init__(self, settings: NodeSettings, network_key: str | None) -> None:
        self._publishers = settings.publishers and SecretList(settings.publishers, "--publishers")
        self._readers = settings.readers and SecretList(settings.readers, "--readers")
        self._key = fingerprint(network_key) if network_key else None
        self._brake = None if settings.embedded else GuessLimiter()

    def is_open(self, access: Access) -> bool:
        """Whether a secret would change nothing, so that there is no need to look at it."""
        return access is Access.PUBLIC or (access is Access.READ and self._readers is None)

    def is_network_key(self, secret: str) -> bool:
        return fingerprint(secret) == self._key

    def admit(self, access: Access, secret: str | None, address: str) -> None:
        wanted, lists = self._requirement(access)
        if secret is None:
            if wanted:
                raise Unauthorized(f"this needs {wanted}, sent as `Authorization: Bearer SECRET`")
            return
        mark = fingerprint(secret)
        if mark == self._key:
            return
        address = _subscriber(address)
        if self._brake:
            self._brake.attempt(address, mark, time.monotonic())
        if wanted and not any(mark in listed for listed in lists):
            known = any(listed and mark in listed for listed in (self._readers, self._publishers))
            refusal = Forbidden if known or not lists else Unauthorized
            raise refusal(f"this needs {wanted}, and the secret that was sent is not that")
        if self._brake:
            self._brake.accept(address, mark)

    def _requirement(self, access: Access) -> tuple[str | None, list[SecretList]]:
        if access is Access.OPERATE and self._key:
            return "the network key", []
        if access is not Access.READ and self._publishers:
            return "a secret on the node's publishers list", [self._publishers]
        # An update can copy and count what it matches, so nobody writes who may not read.
        if self._readers:
            lists = [self._readers, self._publishers] if self._publishers else [self._readers]
            return "a secret on the node's readers list", lists
        return None, []
