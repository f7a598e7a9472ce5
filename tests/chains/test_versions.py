"""The numbers that caches are keyed by change with the data, and only with a commit."""

from atlas.limits import Budget
from atlas.rdf.columns import Quads
from tests.chains.asked import insert
from tests.support.nodes import network
from tests.support.stores import committed

P, Q = "<urn:p>", "<urn:q>"


async def keys(source):
    return await source.versions(), await source.version_of([P]), await source.version_of([Q])


async def test_cache_keys_follow_the_version_that_is_read(tmp_path):
    async with network(tmp_path, nodes=3, replicas=1) as nodes:
        earlier = nodes[1].engine.source(Budget())
        before = await keys(earlier)

        async def write(source, sink):
            await sink.change(insert=Quads.of([("<urn:s>", P, "<urn:o>")]))
            inside = await keys(source)
            assert await keys(nodes[1].engine.source(Budget())) == before
            return inside

        inside = await committed(nodes[0].engine, write)
        after = await keys(nodes[1].engine.source(Budget()))
        assert await keys(earlier) == before
        assert len({before[1], inside[1], after[1]}) == 3
        assert before[2] == inside[2] == after[2]
        assert sum(old != new for old, new in zip(before[0], after[0], strict=True)) == 1
        await insert(nodes[2], [("<urn:s>", Q, "<urn:o>")])
        assert (await keys(nodes[0].engine.source(Budget())))[1] == after[1]
