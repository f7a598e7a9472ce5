"""RDF4J's REST API, for one repository named `atlas`. It is also how a transaction is held over HTTP.

A request means the same inside a transaction as outside one, because both run the code in `sparql.py` and
`statements.py`. Start reading at `repository.py`.
"""

from atlas.server.api.routes.rdf4j import namespaces, repository, transactions
from atlas.server.api.routes.rdf4j.transactions import install

__all__ = ["ROUTES", "install"]

ROUTES = [*repository.ROUTES, *namespaces.ROUTES, *transactions.ROUTES]
