"""The image follows the data, on disk too, and a small write stays small."""

import os
import random

import pytest

from atlas.limits import Budget
from atlas.paths.image.files import ImageFolder
from atlas.paths.image.image import neighbourhood
from atlas.paths.search.search import PathSearch
from atlas.rdf.columns import Quads
from atlas.rdf.terms import term_id
from tests.paths.graphs import PREDICATES, SCHEMA, brute_force, random_options, random_quads
from tests.paths.images import as_text, image_of, listed, question
from tests.support.memory import MemorySource

BALLAST = [(f"<urn:b{at}>", "<urn:next>", f"<urn:b{at + 1}>", None) for at in range(300)]


def contents(layer, source):
    return sorted(as_text(layer.edges(), source), key=str)


@pytest.mark.parametrize("seed", range(8))
async def test_an_image_follows_random_writes_and_restarts(seed, tmp_path):
    rng = random.Random(seed)
    pool = random_quads(rng, size=20)
    source = MemorySource(BALLAST + pool[::2])
    folder = ImageFolder(tmp_path)
    folder.save(image := await image_of(source))
    for _ in range(12):
        await source.change(*(Quads.of(rng.sample(pool, rng.randint(1, 3))) for _ in range(2)))
        if rng.random() < 0.3:
            folder = ImageFolder(tmp_path)
            image = folder.open()
        folder.save(image := await image_of(source, image))

        quads = sorted(source.contents(), key=str)
        literals = [quad for quad in quads if quad[2].startswith('"')]
        schema = [quad for quad in quads if quad[1] in SCHEMA]
        links = [quad for quad in quads if quad not in literals + schema]
        assert [contents(layer, source) for layer in image.layers] == [links, literals, schema]
        assert image.links.resources().tolist() == sorted({term_id(q[at]) for q in links for at in (0, 2)})

        start, end, options = random_options(rng, pool)
        search = PathSearch(image.links, question(start, end, **options), "auto", Budget())
        assert sorted(listed(search, source)) == brute_force(quads, start, end, **options)

        around = neighbourhood(image.layers, term_id(start), None, None, Budget())
        assert sorted(as_text(around, source)) == sorted({q[:3] for q in quads if start in (q[0], q[2])})
        joined = neighbourhood(image.layers, None, term_id(PREDICATES[0]), None, Budget())
        assert sorted(as_text(joined, source)) == sorted({q[:3] for q in quads if q[1] == PREDICATES[0]})


async def test_a_small_write_reads_one_shard_and_rewrites_no_table(tmp_path):
    asked = []

    class Watched(MemorySource):
        async def statements(self, shards, graphs=None):
            asked.extend(shards)
            return await super().statements(shards, graphs)

    source, folder = Watched(BALLAST), ImageFolder(tmp_path)
    folder.save(before := await image_of(source))
    tables = {path: path.stat().st_mtime_ns for path in tmp_path.glob("table-*")}
    asked.clear()
    await source.change(Quads.of(BALLAST[7:8]), Quads.of([("<urn:b7>", "<urn:next>", "<urn:new>")]))
    folder.save(after := await image_of(source, before))
    assert len(asked) == 1
    assert after.links.base is before.links.base
    assert (len(after.links.added), len(after.links.removed)) == (1, 1)
    assert {path: path.stat().st_mtime_ns for path in tmp_path.glob("table-*")} == tables


async def test_many_changes_are_folded_into_a_new_table(tmp_path):
    source, folder = MemorySource(BALLAST[:200]), ImageFolder(tmp_path)
    folder.save(image := await image_of(source))
    await source.change(insert=Quads.of(BALLAST[200:]))
    folder.save(image := await image_of(source, image))
    assert (len(image.links.base), len(image.links.added)) == (300, 0)
    assert len(list(tmp_path.glob("table-*"))) <= 3


@pytest.mark.parametrize("damage", [b"", b"not an image", slice(0, 500), slice(0, -3)], ids=str)
@pytest.mark.parametrize("pattern", ["image", "table-*"])
async def test_a_damaged_file_is_built_again(tmp_path, pattern, damage):
    source = MemorySource(BALLAST)
    ImageFolder(tmp_path).save(await image_of(source))
    for path in tmp_path.glob(pattern):
        path.write_bytes(path.read_bytes()[damage] if isinstance(damage, slice) else damage)
    folder = ImageFolder(tmp_path)
    folder.save(await image_of(source, folder.open()))
    assert len(ImageFolder(tmp_path).open().links) == 300


@pytest.mark.parametrize(
    "harm",
    [lambda path: os.truncate(path, 0), lambda path: path.write_bytes(bytes(path.stat().st_size)), os.unlink],
    ids=["cut", "overwritten", "deleted"],
)
async def test_a_search_does_not_depend_on_the_files(tmp_path, harm):
    source = MemorySource(BALLAST)
    ImageFolder(tmp_path).save(await image_of(source))
    ends = "<urn:b200>", "<urn:b203>", 4
    search = PathSearch(ImageFolder(tmp_path).open().links, question(*ends), "auto", Budget())
    for path in tmp_path.iterdir():
        harm(path)
    assert listed(search, source) == brute_force(BALLAST, *ends) != []
