"""TPQL, the Atlas paper's triple-pattern query language: a union of conjunctions, whose answer is a set."""

from __future__ import annotations

from lark import Token, Tree

from atlas.algebra.query import UNION_DATASET, Distinct, Operator, Pattern, Project, Query, Select, Union, Var
from atlas.languages import terms
from atlas.languages.conjunctions import compare, conjoin, filtered
from atlas.languages.parsing import Grammar, error_at, reporting
from atlas.languages.trees import Node, branches, first_token, tokens
from atlas.rdf.terms import RDF_TYPE, Term, is_literal, literal

_GRAMMAR = Grammar(
    "tpql",
    ["query"],
    {
        "VARIABLE": "a variable such as ?x",
        "COMPARISON": "a comparison such as <=",
        "BOOLEAN": "true or false",
        "A": "'a'",
        "_PREFIX_WORD": "PREFIX",
        "_BASE_WORD": "BASE",
    },
)


def parse_query(text: str, *, base: str, max_nesting: int) -> Query:
    prologue, head, *conjunctions = _GRAMMAR.parse(text, "query", max_nesting).children
    with reporting(text):
        namespaces = _namespaces(prologue, base)
        answer = tokens(head)
        disjuncts = tuple(_conjunction(tree, answer, namespaces) for tree in conjunctions)
    names = tuple(dict.fromkeys(token[1:] for token in answer))
    body = disjuncts[0] if len(disjuncts) == 1 else Union(disjuncts)
    return Query(Select(names), Distinct(Project(body, names)), UNION_DATASET, namespaces.base)


def _namespaces(prologue: Tree[Token], base: str) -> terms.Namespaces:
    namespaces = terms.Namespaces(base, terms.PREDECLARED)
    for declaration in branches(prologue):
        *prefix, address = tokens(declaration)
        if not prefix:
            namespaces.base = namespaces.address(address)
        elif prefix[0].partition(":")[2]:
            raise error_at(prefix[0], f"a prefix ends with its colon, but {prefix[0]} goes on")
        else:
            namespaces.prefixes[prefix[0][:-1]] = namespaces.address(address)
    return namespaces


def _conjunction(tree: Tree[Token], answer: list[Token], namespaces: terms.Namespaces) -> Operator:
    patterns = [_pattern(atom, namespaces) for atom in branches(tree) if atom.data == "pattern"]
    constraints = [atom for atom in branches(tree) if atom.data == "constraint"]
    bound = {name for pattern in patterns for name in pattern.variables}
    for token in answer:
        if token[1:] not in bound:
            raise error_at(
                first_token(tree), f"the answer variable {token} is in no pattern of this conjunction"
            )
    tests = []
    for constraint in constraints:
        for token in tokens(constraint):
            if token.type == "VARIABLE" and token[1:] not in bound:
                raise error_at(token, f"{token} is constrained, but is in no pattern of its conjunction")
        left, sign, right = constraint.children
        tests.append(compare(str(sign), _term(left, namespaces), _term(right, namespaces)))
    conjoined = conjoin(patterns, tests)
    return filtered(conjoined.operator, conjoined.other_tests)


def _pattern(tree: Tree[Token], namespaces: terms.Namespaces) -> Pattern:
    slots = [_term(child, namespaces) for child in tree.children]
    for slot, child, role in zip(slots, tree.children, ("subject", "predicate"), strict=False):
        if isinstance(slot, str) and is_literal(slot):
            raise error_at(first_token(child), f"a {role} is a variable or an IRI, not a literal")
    return Pattern(*slots)


def _term(node: Node, namespaces: terms.Namespaces) -> Var | Term:
    if isinstance(node, Tree):
        text, *suffix = tokens(node)
        if suffix and suffix[0].type == "LANGUAGE_TAG":
            return terms.tagged(text, suffix[0])
        return literal(terms.string(text), namespaces.iri(suffix[0])[1:-1] if suffix else None)
    match node.type:
        case "VARIABLE":
            return Var(node[1:])
        case "NUMBER":
            return terms.number(node)
        case "BOOLEAN":
            return terms.boolean(node)
        case "A":
            return RDF_TYPE
    return namespaces.iri(node)
