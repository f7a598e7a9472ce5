"""Expressions. Where aggregates are allowed, each one gives way to a variable that the grouping binds."""

from __future__ import annotations

from difflib import get_close_matches
from typing import Any

from lark import Token

from atlas.algebra.functions import ARITIES, BUILT_INS
from atlas.algebra.query import Aggregate, Call, Exists, Expression, Var
from atlas.languages import terms
from atlas.languages.sparql.context import ParseContext, Syntax, check_triple, fault, is_token

_SYNONYMS = {"URI": "IRI", "ISURI": "ISIRI"}


class Expressions:
    """Compiles expressions. Aggregates are collected in `aggregates`, and are errors if that is None."""

    def __init__(self, context: ParseContext, aggregates: list[tuple[str, Aggregate]] | None = None) -> None:
        self._context = context
        self._aggregates = aggregates
        self._plain_aggregates: dict[Aggregate, Var] = {}
        self.outside_aggregates: list[Token] = []

    def read(self, node: Any) -> Expression:
        if isinstance(node, Token):
            if node.type == "VARIABLE":
                self.outside_aggregates.append(node)
            return self._context.term(node)
        parts = node.children
        match node.data:
            case "expression":
                return Call("||", tuple(map(self.read, parts)))
            case "conjunction":
                return Call("&&", tuple(map(self.read, parts)))
            case "comparison" | "sum" | "product":
                return self._chain(self.read(parts[0]), parts[1:])
            case "membership":
                tested, negated, items = parts
                return Call("NOT IN" if negated else "IN", tuple(map(self.read, (tested, *items.children))))
            case "unary":
                return Call(parts[0].value, (self.read(parts[1]),))
            case "built_in" | "function":
                return Call(self._function(*parts), tuple(map(self.read, parts[1].children)))
            case "triple_term":
                return Call("TRIPLE", tuple(map(self.read, check_triple(node))))
            case "aggregate":
                return self._aggregate(*parts)
            case "exists":
                exists = Exists(self._context.group(self._context, parts[1]))
                return Call("!", (exists,)) if parts[0] else exists
        return self._context.constant(node)

    def _chain(self, left: Expression, rest: list[Any]) -> Expression:
        parts = iter(rest)
        for part in parts:
            if isinstance(part, Token):
                left = Call(part.value, (left, self.read(next(parts))))
            else:
                number, *factors = part.children
                left = Call(number[0], (left, self._chain(terms.number(number[1:]), factors)))
        return left

    def _function(self, token: Token, arguments: Syntax) -> str:
        name = token.upper() if token.type == "BUILT_IN" else self._context.iri(token)
        if token.type == "BUILT_IN" and name not in BUILT_INS:
            guess = "".join(f"; did you mean {each}?" for each in get_close_matches(name[:40], BUILT_INS, 1))
            raise fault(token, f"SPARQL has no function {token[:40]}{guess}")
        given = arguments.children
        if name in BUILT_INS and not ARITIES[name].allows(len(given)):
            raise fault(token, f"{name} takes {ARITIES[name]}, not {len(given)}")
        if name == "BOUND" and not is_token(given[0], "VARIABLE"):
            raise fault(token, "BOUND takes a variable")
        return _SYNONYMS.get(name, name)

    def _aggregate(
        self,
        name: Token,
        distinct: Token | None,
        argument: Any,
        equals: Token | None,
        separator: Token | None,
    ) -> Var:
        function: Any = name.upper()
        if self._aggregates is None:
            raise fault(
                name, f"{function} can be only in SELECT, HAVING or ORDER BY, and in no other aggregate"
            )
        if is_token(argument, "STAR") and function != "COUNT":
            raise fault(argument, f"{function} takes an expression; only COUNT takes *")
        if equals is not None and (function != "GROUP_CONCAT" or equals != "="):
            raise fault(equals, 'a separator is written GROUP_CONCAT(?x; SEPARATOR=",")')
        value = None if is_token(argument, "STAR") else Expressions(self._context).read(argument)
        aggregate = Aggregate(function, value, bool(distinct), terms.string(separator) if separator else " ")
        variable = self._context.hidden()
        # SELECT, HAVING and ORDER BY often repeat one aggregate, which need be computed only once.
        if not isinstance(value, Call | Exists):
            if aggregate in self._plain_aggregates:
                return self._plain_aggregates[aggregate]
            self._plain_aggregates[aggregate] = variable
        self._aggregates.append((variable.name, aggregate))
        return variable
