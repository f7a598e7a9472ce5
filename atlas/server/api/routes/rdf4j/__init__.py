"""RDF4J's REST API, for one repository named `atlas`. It is also how a transaction is held over HTTP."""

from atlas.server.api.routes.rdf4j import namespaces, repository, transactions
from atlas.server.api.routes.rdf4j.transactions import install

__all__ = ["ROUTES", "install"]

ROUTES = [*repository.ROUTES, *namespaces.ROUTES, *transactions.ROUTES]
