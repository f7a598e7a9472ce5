"""Whether two answers are the same, up to the labels of blank nodes."""

from collections import Counter
from decimal import Decimal, InvalidOperation

import pyoxigraph as ox

from atlas.rdf.answers import Solutions
from atlas.rdf.terms import XSD, is_blank, is_literal, is_triple, literal, split_literal, split_triple

_NUMBERS = {XSD + name for name in ("integer", "decimal", "float", "double")}


def rows_of(answer):
    """Solutions or statements, as one dict of bound terms a row."""
    if isinstance(answer, Solutions):
        columns = {name: column.to_list() for name, column in answer.columns.items()}
        length = answer.length
    else:
        columns, length = answer.frame.to_dict(as_series=False), answer.frame.height
    return [{name: cells[at] for name, cells in columns.items() if cells[at]} for at in range(length)]


def by_value(term):
    """One spelling for each number of a datatype: the standard leaves a computed number's open."""
    if not is_literal(term):
        return term
    lexical, datatype, _ = split_literal(term)
    try:
        return literal(str(Decimal(lexical).normalize() + 0), datatype) if datatype in _NUMBERS else term
    except InvalidOperation:
        return term


def _flat(name, term):
    """A triple term as cells of its own, so that the blank nodes in it are renamed with the others."""
    if not is_triple(term):
        return [(name, term)]
    return [cell for at, part in enumerate(split_triple(term)) for cell in _flat(f"{name}.{at}", part)]


def canonical(rows, ordered=False):
    """A value that is equal for two tables exactly when some renaming of blank nodes makes them equal."""
    rows = [dict(cell for name, term in row.items() for cell in _flat(name, term)) for row in rows]
    if not any(is_blank(term) for row in rows for term in row.values()):
        frozen = [tuple(sorted(row.items())) for row in rows]
        return frozen if ordered else Counter(frozen)
    dataset = ox.Dataset()
    for number, row in enumerate(rows):
        node = ox.BlankNode()
        dataset.add(ox.Quad(node, ox.NamedNode("urn:place"), ox.Literal(number if ordered else 0)))
        for name, term in row.items():
            value = ox.BlankNode(term[2:].encode().hex()) if is_blank(term) else ox.Literal(term)
            dataset.add(ox.Quad(node, ox.NamedNode(f"urn:variable:{name.encode().hex()}"), value))
    dataset.canonicalize(ox.CanonicalizationAlgorithm.UNSTABLE)
    return sorted(map(str, dataset))
