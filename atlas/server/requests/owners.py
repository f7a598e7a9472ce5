"""From a secret to the owner that its claims carry.

A secret goes no further than this process. The cache knows it only by a digest under a key that
dies with the process.
"""

from __future__ import annotations

import asyncio
import hashlib
import os
from collections import OrderedDict
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor

from atlas.algebra.query import Conjunction, Pattern, Var
from atlas.engine.source import Scope, Source
from atlas.errors import Overloaded
from atlas.rdf.columns import SYSTEM_GRAPH, Quads, distinct
from atlas.rdf.terms import literal, split_literal

_CACHED = 10_000
_MAX_HASHING = 64
_PROCESS_KEY = os.urandom(32)

_RESTORED_SALT = ("<urn:atlas:network>", "<urn:atlas:restored-salt>")


def fingerprint(secret: str) -> bytes:
    """A keyed digest to use in place of a secret in tables, so that the time of a look-up reveals nothing."""
    return hashlib.blake2b(_encoded(secret), key=_PROCESS_KEY, digest_size=16).digest()


def hash_secret(secret: str, salt: bytes) -> int:
    """The owner id of a secret, which is never 0. Stored claims and dumps depend on the hash's parameters."""
    digest = hashlib.scrypt(_encoded(secret), salt=salt, n=1 << 14, r=8, p=1, dklen=8)
    return int.from_bytes(digest) or 1


def _encoded(secret: str) -> bytes:
    return secret.encode(errors="surrogateescape")


class Owners:
    """Turns secrets into owner ids. It hashes on one thread, so new secrets take one core at most."""

    def __init__(self) -> None:
        self._known: OrderedDict[tuple[bytes, bytes], asyncio.Future[int]] = OrderedDict()
        self._hashing: set[asyncio.Future[int]] = set()
        self._thread = ThreadPoolExecutor(1, "atlas-scrypt")

    async def owner(self, secret: str, salt: bytes) -> int:
        key = fingerprint(secret), salt
        if hashed := self._known.get(key):
            self._known.move_to_end(key)
        else:
            if len(self._hashing) >= _MAX_HASHING:
                raise Overloaded("this node is busy hashing new secrets: try again shortly")
            hashed = asyncio.get_running_loop().run_in_executor(self._thread, hash_secret, secret, salt)
            self._hashing.add(hashed)
            hashed.add_done_callback(self._hashing.discard)
            self._known[key] = hashed
            if len(self._known) > _CACHED:
                self._known.popitem(last=False)
        return await asyncio.shield(hashed)

    def close(self) -> None:
        self._thread.shutdown(wait=False, cancel_futures=True)


def salt_records(salts: Iterable[bytes]) -> Quads:
    """The statements that tell every node about the salts of a restored dump."""
    return Quads.of([(*_RESTORED_SALT, literal(salt.hex())) for salt in salts], SYSTEM_GRAPH)


async def restored_salts(source: Source) -> list[bytes]:
    pattern = Pattern(*_RESTORED_SALT, Var("salt"))
    rows = await source.match(Conjunction((pattern,)), Scope(frozenset({SYSTEM_GRAPH})))
    if not len(rows):
        return []
    terms = await source.terms(distinct(rows["salt"]))
    return [bytes.fromhex(split_literal(text).lexical) for text in terms.texts]
