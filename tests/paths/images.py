from atlas.paths.image.image import Image
from atlas.paths.image.reading import read
from atlas.paths.search.query import PathQuery
from atlas.rdf.terms import term_id


async def image_of(source, image=None):
    image = image or Image()
    return image.updated(await read(source, image, await source.versions()), source.budget)


def question(start, end, max_length, directed=False, include=None, exclude=(), graphs=None):
    def ids(terms):
        return None if terms is None else frozenset(map(term_id, terms))

    return PathQuery(
        term_id(start), term_id(end), max_length, directed, ids(include), ids(exclude), ids(graphs)
    )


def as_text(edges, source):
    return [tuple(map(source.texts.get, edge)) for edge in edges.T.tolist()]


def listed(search, source):
    return [
        tuple(as_text(search.links.edges(path)[:3], source)) for block in search.paths() for path in block
    ]
