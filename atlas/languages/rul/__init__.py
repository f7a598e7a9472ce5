"""RUL, RQL's update language, from text to algebra.

Invariant: a statement is one `Modify`, so all bindings are found, then all removals made, and then all
insertions. Start reading at `changes.py`.
"""

from __future__ import annotations

from dataclasses import fields, replace

from atlas.algebra.schema import SchemaUpdate
from atlas.algebra.update import CheckedModify, Update
from atlas.errors import BadInput
from atlas.languages.parsing import Grammar, reporting
from atlas.languages.rql.blocks import Block, check_size
from atlas.languages.rql.expressions import add_clauses
from atlas.languages.rql.words import TERMINALS, Words
from atlas.languages.rul.changes import Changes
from atlas.languages.rul.items import batched, read_item
from atlas.languages.trees import branches

_GRAMMAR = Grammar("rul", ["update"], TERMINALS)


def parse_update(text: str, *, base: str, max_nesting: int) -> Update:
    verb, items, paths, where, namespaces = _GRAMMAR.parse(text, "update", max_nesting).children
    with reporting(text):
        bindings = Block(Words(text, namespaces, base, max_nesting))
        add_clauses(bindings, paths, where)
        changes = Changes(bindings)
        read = [read_item(bindings, item, verb) for item in branches(items)]
        if verb.type == "INSERT":
            for item in read:
                changes.insert(item)
        else:
            for block, item in batched(bindings, read):
                (changes.delete if verb.type == "DELETE" else changes.replace)(block, item)
        operation = changes.operation()
        if operation.where:
            check_size(operation.where, text)
        return SchemaUpdate((operation,), base, tuple(bindings.words.used))


def with_schema_check(update: Update) -> Update:
    """The same statement, to be refused if it does not fit the schema."""
    if not isinstance(update, SchemaUpdate):
        raise BadInput("check-schema is for RUL, and this update is SPARQL")
    (operation,) = update.operations
    parts = {field.name: getattr(operation, field.name) for field in fields(operation)}
    return replace(update, operations=(CheckedModify(**parts, names=update.names),))
