import pyoxigraph as ox
import pytest

from tests.support.stores import MemoryStore

PREFIX = "PREFIX : <urn:x:> "


class ShortStore(MemoryStore):
    """Takes TriG, and SPARQL with `:` declared; gives terms as short as they can be written."""

    def __init__(self, trig="", budget=None):
        quads = ox.parse(PREFIX + trig, ox.RdfFormat.TRIG)
        super().__init__([(*map(str, quad.triple), graph_of(quad)) for quad in quads], budget)

    async def run(self, text, **options):
        return await self.update(PREFIX + text, **options)

    async def ask(self, text, **options):
        return await self.query(PREFIX + text, **options)

    async def select(self, text, **options):
        """The rows, sorted, each as its terms with spaces between and `-` where unbound."""
        found = await self.ask(text, **options)
        return sorted(" ".join(map(short, row)) for row in zip(*found.columns.values(), strict=True))

    async def quads(self):
        return sorted(" ".join(map(short, filter(None, quad))) for quad in await self.contents())


def graph_of(quad):
    return None if isinstance(quad.graph_name, ox.DefaultGraph) else str(quad.graph_name)


def short(term):
    if term is None:
        return "-"
    return "_" if term[0] == "_" else term.split('"')[1] if term[0] == '"' else term[7:-1]


@pytest.fixture
def store():
    return ShortStore
