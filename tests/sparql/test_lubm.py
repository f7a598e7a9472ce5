import lzma

import pyoxigraph as ox
import pytest

from atlas.rdf.reading import Batches, ReadOptions
from tests.support.nodes import network
from tests.support.oxigraph import oxigraph_rows
from tests.support.stores import NetworkStore
from tests.w3c.comparing import canonical, rows_of


@pytest.fixture(scope="module")
def document(public_data):
    return lzma.decompress((public_data / "lubm" / "lubm-1.nt.xz").read_bytes())


@pytest.fixture(scope="module")
def expected(public_data, document):
    oracle = ox.Store()
    oracle.load(document, ox.RdfFormat.N_TRIPLES)
    texts = [file.read_text() for file in sorted((public_data / "lubm" / "bench").glob("*.rq"))]
    assert len(texts) == 14
    return {text: oxigraph_rows(oracle, text) for text in texts}


@pytest.mark.parametrize("nodes", [1, 5])
async def test_the_speed_queries_give_the_rows_that_pyoxigraph_does(tmp_path, document, expected, nodes):
    async with network(tmp_path, nodes=nodes) as started:
        store = NetworkStore(started)
        with Batches(document, ReadOptions()) as batches:
            for batch in batches:
                await store.sink().change(insert=batch)
        for text, rows in expected.items():
            ordered = "ORDER BY" in text
            assert canonical(rows_of(await store.query(text)), ordered) == canonical(rows, ordered), text
