"""Harming a data folder, looking into its files, and asking its node to see to them."""

import os

import aiohttp
import zstandard

KINDS = {
    "segment": "data/*.segment",
    "write-ahead log": "data/log",
    "marker": "data/marker",
    "commit log": "log/*.log",
    "manifest": "log/manifest",
    "mark": "node.mark",
    "path table": "paths/table-*",
    "path image": "paths/image",
}
HARMS = ("flip", "cut", "delete")

_ZSTD_FRAME = b"\x28\xb5\x2f\xfd"


def harm(folder, kind, how, share=1 / 3):
    """In place, to the largest file of a kind. Logs end with unused room, which does not count."""
    path = max(folder.glob(KINDS[kind]), key=lambda path: path.stat().st_size)
    content = path.read_bytes().rstrip(b"\0")
    at = int((len(content) - 1) * share)
    if how == "delete":
        path.unlink()
    elif how == "cut":
        os.truncate(path, at)
    else:
        with path.open("r+b") as file:
            file.seek(at)
            file.write(bytes([content[at] ^ 1]))
    return path


def contents(folder):
    """Of every file. A running node may delete one at any moment."""
    for path in folder.rglob("*"):
        try:
            yield path, path.read_bytes()
        except (FileNotFoundError, IsADirectoryError):
            continue


def files_with(folder, text):
    """Those that have the text, as it is or in a compressed block."""
    return [path for path, content in contents(folder) if any(text in each for each in _plain(content))]


def _plain(content):
    yield content
    at = -1
    while (at := content.find(_ZSTD_FRAME, at + 1)) >= 0:
        try:
            yield zstandard.ZstdDecompressor().decompressobj().decompress(content[at:])
        except zstandard.ZstdError:
            continue


async def operate(node, route):
    async with aiohttp.request("POST", f"{node.url}/{route}") as response:
        assert response.ok, await response.text()
        return await response.json()
