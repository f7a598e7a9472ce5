"""Follow a query with asyncio while the data changes. It needs a network: see `atlas cluster`."""

import asyncio
from pathlib import Path

import atlas.aio

CATALOGUE = Path(__file__).with_name("services.ttl")
PREFIX = "PREFIX g: <http://example.org/grid#> "
NEW_MACHINE = '{ g:eagle g:name "eagle" ; g:cores 8192 }'


async def main():
    async with atlas.aio.connect(secret="a secret of my own") as store:  # the nodes in ATLAS_URL
        await store.publish(CATALOGUE)
        large = PREFIX + "SELECT ?name { ?m g:name ?name ; g:cores ?n FILTER(?n > 2000) }"
        async for change in store.subscribe(large):
            print(change.kind, *(row.name for row in change.rows))
            if change.kind == "snapshot":
                await store.update(PREFIX + "INSERT DATA " + NEW_MACHINE)
            elif change.kind == "added":
                await store.update(PREFIX + "DELETE DATA " + NEW_MACHINE)
            else:
                break


asyncio.run(main())
