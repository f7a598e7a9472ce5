"""How nodes prove to each other that they belong: the network key, and TLS."""

from __future__ import annotations

import hmac
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import NoReturn

from atlas.errors import CannotStart

TAG_BYTES = 16


@dataclass(frozen=True, slots=True)
class Tls:
    """The TLS contexts with which a node serves and dials."""

    server: ssl.SSLContext
    client: ssl.SSLContext

    @classmethod
    def load(cls, certificate: Path, key: Path | None, authority: Path | None) -> Tls:
        """Read the certificate and its key.

        With no `authority`, a peer must show this same certificate or one that the system trusts.
        """

        def refuse_passphrase() -> NoReturn:
            raise CannotStart(f"the TLS key in {key or certificate} has a passphrase: store it without one")

        for path in filter(None, (certificate, key, authority)):
            try:
                path.open("rb").close()
            except OSError as error:
                raise CannotStart(f"the TLS file {path} cannot be read: {error.strerror}") from error
        server, client = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        try:
            server.load_cert_chain(certificate, key, refuse_passphrase)
        except ssl.SSLError as error:
            raise CannotStart(
                f"--tls-cert {certificate} and --tls-key {key or '(not given)'} are not a PEM certificate "
                "and its private key"
            ) from error
        try:
            client.load_verify_locations(authority or certificate)
        except ssl.SSLError as error:
            raise CannotStart(f"--tls-ca {authority} holds no PEM certificate") from error
        if not authority:
            client.load_default_certs()
            client.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
        return cls(server, client)


@dataclass(frozen=True, slots=True)
class Credentials:
    key: str | None = field(default=None, repr=False)
    tls: Tls | None = None

    def derive(self, purpose: bytes) -> bytes:
        """A key for one use, so that nothing signed for it is valid for another."""
        return hmac.digest((self.key or "").encode(), purpose, "sha256")


class Seal:
    """Signs or checks one direction of one connection.

    A tag covers the frame's place in the sequence, so frames cannot be replayed, dropped or reordered.
    """

    def __init__(self, key: bytes) -> None:
        self._keyed = hmac.new(key, digestmod="sha256")
        self._count = 0

    def sign(self, frame: bytes) -> bytes:
        return frame + self._next_tag(frame)

    def check(self, signed: bytes) -> memoryview | None:
        frame = memoryview(signed)[:-TAG_BYTES]
        return frame if hmac.compare_digest(signed[-TAG_BYTES:], self._next_tag(frame)) else None

    def _next_tag(self, frame: bytes | memoryview) -> bytes:
        self._count += 1
        tag = self._keyed.copy()
        tag.update(self._count.to_bytes(8))
        tag.update(frame)
        return tag.digest()[:TAG_BYTES]
