"""The operations of SPARQL Update."""

from __future__ import annotations

from typing import Any

from lark import Token

from atlas.algebra.query import Dataset, Graph, Operator, Var
from atlas.algebra.update import Clear, Create, Load, Modify, Operation, Transfer, Update
from atlas.languages.sparql.context import ParseContext, Syntax, fault
from atlas.languages.sparql.patterns import as_pattern, group, join
from atlas.languages.sparql.queries import dataset
from atlas.languages.sparql.triples import Templates
from atlas.rdf.terms import Term


def update(context: ParseContext, tree: Syntax) -> Update:
    operations = []
    data_labels: set[str] = set()
    for part in tree.children:
        if part.data == "prologue":
            context.declare(part)
        elif part.data == "insert_data":
            operations.append(_insert_data(context, part.children[0], data_labels))
        else:
            context.label_owners.clear()
            operations.append(_operation(context, part))
    return Update(tuple(operations), context.namespaces.base)


def _insert_data(context: ParseContext, quads: Syntax, labels: set[str]) -> Operation:
    reader = Templates(context, "INSERT DATA", variables=False)
    templates = reader.read_all(quads)
    for label in reader.labels:
        if label in labels:
            raise fault(label, f"the blank node {label} is in two operations, which cannot share one")
        labels.add(label)
    return Modify(insert=templates)


def _operation(context: ParseContext, tree: Syntax) -> Operation:
    parts = tree.children

    def name(token: Token | None) -> Term | None:
        return None if token is None or token.type == "DEFAULT" else context.iri(token)

    match tree.data:
        case "load":
            return Load(context.iri(parts[1]), name(parts[2]), bool(parts[0]))
        case "clear":
            many = parts[1].type in ("DEFAULT", "NAMED", "ALL")
            return Clear(parts[1].type if many else context.iri(parts[1]), bool(parts[0]))
        case "create":
            return Create(context.iri(parts[1]), bool(parts[0]))
        case "transfer":
            return Transfer(parts[0].type, name(parts[2]), name(parts[3]), bool(parts[1]))
        case "delete_data":
            return Modify(Templates(context, "DELETE DATA", variables=False, blanks=False).read_all(parts[0]))
        case "delete_where":
            reader = Templates(context, "DELETE WHERE", blanks=False)
            return Modify(reader.read_all(parts[0]), where=reader.binding(_as_pattern(context, parts[0])))
    return _modify(context, name(parts[0]), *parts[1:])


def _modify(context: ParseContext, graph: Term | None, changes: Syntax, usings: Syntax, where: Any) -> Modify:
    readers = {
        str(change.data): Templates(context, change.data.upper(), blanks=change.data == "insert")
        for change in changes.children
    }
    templates = {str(each.data): readers[each.data].read_all(each.children[0]) for each in changes.children}
    graphs = dataset(context, usings) or Dataset("stored" if graph is None else (graph,))
    body = group(context, where)
    for reader in readers.values():
        body = reader.binding(body)
    return Modify(templates.get("delete", ()), templates.get("insert", ()), body, graphs, graph)


def _as_pattern(context: ParseContext, quads: Syntax) -> Operator:
    by_graph: dict[Var | Term | None, list[Syntax]] = {}
    for part in quads.children:
        if part.data == "graph_template":
            by_graph.setdefault(context.term(part.children[0]), []).extend(part.children[1].children)
        else:
            by_graph.setdefault(None, []).append(part)
    patterns = {graph: as_pattern(context, blocks) for graph, blocks in by_graph.items() if blocks}
    return join([each if graph is None else Graph(graph, each) for graph, each in patterns.items()])
