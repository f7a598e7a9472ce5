"""This node's image of all the data: opened from disk, and brought up to date before each use."""

from __future__ import annotations

import asyncio
import logging
from pathlib import Path

from atlas.engine.source import Source
from atlas.overlay.peers import Traffic
from atlas.paths.image.files import ImageFolder
from atlas.paths.image.image import Image
from atlas.paths.image.reading import read, stale_shards
from atlas.paths.image.upkeep import Upkeep

log = logging.getLogger(__name__)


class ImageCache:
    def __init__(self, folder: Path, upkeep: Upkeep) -> None:
        self._folder = ImageFolder(folder)
        self._upkeep = upkeep
        self.image = self._folder.open()

    async def current(self, source: Source, traffic: Traffic) -> Image:
        """The image of the version that `source` reads."""
        versions = await source.versions()
        if not stale_shards(self.image.versions, versions):
            return self.image
        return await self._upkeep.run(self._catch_up, await source.version(), traffic)

    async def _catch_up(self, source: Source) -> Image:
        reading = await read(source, self.image, await source.versions())
        if reading.shards:
            self.image = await asyncio.to_thread(self.image.updated, reading, source.budget)
            await asyncio.to_thread(self._save, self.image)
        return self.image

    def _save(self, image: Image) -> None:
        try:
            self._folder.save(image)
        except OSError as error:
            log.warning("the path image stays in memory, because it cannot be saved: %s", error)
