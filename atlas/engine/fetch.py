"""Reading from the web, for LOAD, SERVICE and JSON-LD contexts.

Every address that is asked, each redirect included, must lie under one of the `--allow-fetch` prefixes.
No cookies, credentials or proxies are used.
"""

from __future__ import annotations

import asyncio
import io
import re
import tempfile
from collections.abc import Awaitable, Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import IO, Self
from urllib.parse import unquote

import aiohttp
from yarl import URL

from atlas.engine.publishing import Publisher
from atlas.errors import BadDocument, BadInput, DiskFull, Forbidden, LimitExceeded
from atlas.limits import KB, Budget, Limits, format_size
from atlas.rdf import formats, results
from atlas.rdf.answers import Solutions
from atlas.rdf.columns import Quads
from atlas.rdf.links import ACCEPT_CONTEXT, alternate_json_ld
from atlas.rdf.reading import ReadOptions, ReadReport
from atlas.rdf.terms import Term, is_iri

_MAX_REDIRECTS = 8
_REDIRECTS = frozenset({301, 302, 303, 307, 308})
_CONNECT_SECONDS = 10
# Parsed, a result takes several times the room of its text.
_RESULT_SHARE_OF_MEMORY = 8
_ACCEPT_RESULTS = f"{formats.JSON.media_type}, {formats.XML.media_type};q=0.9"


@dataclass(frozen=True, slots=True)
class _Wanted:
    accept: str
    most_bytes: int
    limit_name: str
    query: str | None = None


@dataclass(frozen=True, slots=True)
class _WebResponse:
    url: URL
    content_type: str
    charset: str | None


_warnings: ContextVar[list[str]] = ContextVar("warnings")


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """A list that gains the warnings about each document that is fetched within the block."""
    warnings: list[str] = []
    token = _warnings.set(warnings)
    try:
        yield warnings
    finally:
        _warnings.reset(token)


@dataclass(frozen=True, slots=True)
class FetchedDocument:
    """A document that has been downloaded. Use it in `with`, which deletes its file."""

    source: Term
    file: IO[bytes]
    options: ReadOptions
    publisher: Publisher
    budget: Budget

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.file.close()

    async def read(self, store: Callable[[Quads], Awaitable[None]]) -> int:
        """Give its statements to `store`, a batch at a time, and count them. A fault may come after some."""
        report = await self._read(store)
        _warnings.get([]).extend(f"{self.source}: {warning}" for warning in report.warnings)
        return report.statements

    async def check(self) -> None:
        """Raise any fault that `read` would, keeping nothing."""

        async def drop(_: Quads) -> None:
            pass

        await self._read(drop)

    async def _read(self, store: Callable[[Quads], Awaitable[None]]) -> ReadReport:
        try:
            return await self.publisher.publish(Path(self.file.name), self.options, self.budget, store)
        except BadDocument as error:
            # Its line and column are the document's, and would be taken for the update's.
            raise BadInput(f"{self.source} is not an RDF document: {error}") from None


class Fetcher:
    """A node's HTTP client for the addresses that `--allow-fetch` permits."""

    def __init__(
        self,
        prefixes: Iterable[str],
        limits: Limits,
        scratch: Path | None = None,
        publisher: Publisher | None = None,
    ) -> None:
        self._prefixes = [URL(prefix) for prefix in prefixes]
        self._limits = limits
        self._scratch = scratch
        self._publisher = publisher or Publisher()

    async def document(
        self, source: Term, graph: Term | None, budget: Budget, *, checked: bool = False
    ) -> FetchedDocument:
        """Download a document.

        With `checked` it is read through once, for a caller that cannot take a part back.
        """
        wanted = _Wanted(formats.ACCEPT_RDF, self._limits.max_upload_size, "--max-upload-size")
        with ExitStack() as on_failure:
            file = on_failure.enter_context(
                tempfile.NamedTemporaryFile(prefix="atlas-load-", dir=self._scratch)
            )
            reply = await self._download(source[1:-1], wanted, file, budget)
            options = ReadOptions(
                format=formats.for_download(reply.content_type, reply.url.name),
                guessed=True,  # most servers go by the file's name
                spool=self._scratch,
                base=str(reply.url),
                graph=graph and graph[1:-1],
                encoding=reply.charset,
                limits=self._limits,
                fetch=cache(lambda url: self.context(url, budget)),  # a second reading must be like the first
            )
            document = FetchedDocument(source, file, options, self._publisher, budget)
            if checked:
                await document.check()
            on_failure.pop_all()
        return document

    async def select(self, endpoint: Term, query: str, budget: Budget) -> Solutions:
        """The answer of a SPARQL endpoint."""
        most = budget.memory // _RESULT_SHARE_OF_MEMORY
        body = io.BytesIO()
        wanted = _Wanted(_ACCEPT_RESULTS, most, "an eighth of --max-query-memory", query)
        reply = await self._download(endpoint[1:-1], wanted, body, budget)
        format = formats.by_media_type(reply.content_type, (formats.JSON, formats.XML, formats.TSV))
        if format is None:
            raise BadInput(f"{endpoint} answered with {reply.content_type}, which is not a SPARQL result")
        answer = await budget.run(lambda: results.read(body.getvalue(), format), body.tell() // 10)
        if isinstance(answer, bool):
            raise BadInput(f"{endpoint} answered a SELECT with a boolean")
        return answer

    def context(self, url: str, budget: Budget | None = None) -> tuple[bytes, str]:
        """A JSON-LD context, for `ReadOptions.fetch`. This blocks."""
        body = io.BytesIO()
        wanted = _Wanted(ACCEPT_CONTEXT, self._limits.max_term_size, "--max-term-size")
        download = self._download(url, wanted, body, budget or Budget(self._limits.max_query_seconds))
        with ThreadPoolExecutor(1) as pool:  # the caller's thread may be running a loop already
            reply = pool.submit(asyncio.run, download).result()
        return body.getvalue(), str(reply.url)

    async def _download(self, address: str, wanted: _Wanted, into: IO[bytes], budget: Budget) -> _WebResponse:
        timeout = aiohttp.ClientTimeout(total=None, connect=_CONNECT_SECONDS)
        try:
            url = self._checked(URL(address))
            async with (
                asyncio.timeout(budget.seconds_left),
                aiohttp.ClientSession(timeout=timeout, cookie_jar=aiohttp.DummyCookieJar()) as session,
            ):
                for _ in range(_MAX_REDIRECTS + 1):
                    async with session.request(
                        "GET" if wanted.query is None else "POST",
                        url,
                        data=None if wanted.query is None else {"query": wanted.query},
                        headers={"Accept": wanted.accept},
                        allow_redirects=False,
                    ) as response:
                        if (onward := _onward(response, wanted)) is None:
                            await _save(response, wanted, into)
                            return _WebResponse(url, response.content_type, response.charset)
                        url = self._checked(url.join(URL(onward)))
        except (aiohttp.ClientError, ValueError) as error:
            raise BadInput(
                f"<{address}> could not be fetched: {str(error) or type(error).__name__}"
            ) from None
        except TimeoutError:
            raise budget.expired() from None
        raise BadInput(f"<{address}> redirects more than {_MAX_REDIRECTS} times")

    def _checked(self, url: URL) -> URL:
        # URL has resolved `..` already, but some servers find one in `..%2F`, `..\` or `..;` too.
        climbs = ".." in re.split(r"[/\\;]", unquote(url.path))
        plain = url.scheme in ("http", "https") and url.user is None and url.password is None and not climbs
        if plain and any(_is_under(url, prefix) for prefix in self._prefixes):
            return url.with_fragment(None)
        raise _refusal(f"<{url}>")


def _onward(response: aiohttp.ClientResponse, wanted: _Wanted) -> str | None:
    """The address to ask in place of this one: a redirect's, or that of the JSON-LD behind a page."""
    if response.status in _REDIRECTS:
        return response.headers.get("Location")
    is_page = formats.by_media_type(response.content_type, [formats.HTML])
    if response.ok and wanted.query is None and (is_page or wanted.accept == ACCEPT_CONTEXT):
        return alternate_json_ld(response.content_type, response.headers.getall("Link", []))
    return None


def _is_under(url: URL, prefix: URL) -> bool:
    """Hosts and ports are compared whole: `http://a.org` is no prefix of `http://a.org.example`."""
    if not prefix.host:
        return url.scheme == prefix.scheme
    same_origin = (url.scheme, url.raw_host, url.port) == (prefix.scheme, prefix.raw_host, prefix.port)
    return same_origin and url.raw_path_qs.startswith(prefix.raw_path_qs)


async def _save(response: aiohttp.ClientResponse, wanted: _Wanted, into: IO[bytes]) -> None:
    if not 200 <= response.status < 300:
        raise BadInput(f"<{response.url}> answered {response.status} {response.reason or ''}".rstrip())
    async for block in response.content.iter_chunked(256 * KB):
        if into.tell() + len(block) > wanted.most_bytes:
            limit = f"{format_size(wanted.most_bytes)} ({wanted.limit_name})"
            raise LimitExceeded(f"<{response.url}> sent more than {limit}")
        try:
            into.write(block)
            into.flush()
        except OSError as error:
            raise DiskFull(f"the node has no room to hold <{response.url}>: {error}") from None


def allowed(fetch: Fetcher | None, address: Term) -> Fetcher:
    """The fetcher to ask for `address`; a request with none may fetch nothing."""
    if fetch is None or not is_iri(address):
        raise _refusal(address)
    return fetch


def _refusal(address: Term) -> Forbidden:
    return Forbidden(f"this node may not fetch {address[:200]}: it is under no --allow-fetch prefix")
