"""A MashQL tree to SPARQL text: a SELECT of its outputs, or a CONSTRUCT of the statements that it matches."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from itertools import count

from atlas.algebra.query import Var
from atlas.errors import BadQuery
from atlas.languages.mashql.tree import MashQuery, ObjectFilter, QueryNode, Restriction
from atlas.rdf.terms import RDF_TYPE, XSD, XSD_STRING, Term, is_iri, is_literal, literal, split_literal

_LOCAL_NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_-]*")
_BARE = {XSD + "integer": "-?[0-9]+", XSD + "decimal": r"-?[0-9]+\.[0-9]+", XSD + "boolean": "true|false"}
_SYMBOLS = {"equals": "=", "moreThan": ">", "lessThan": "<"}


@dataclass(slots=True)
class _PatternGroup:
    """A pair of braces. Required patterns go first, so the order of restrictions does not matter."""

    negative: bool = False  # inside a `without`
    patterns: list[str] = field(default_factory=list)
    binds: list[str] = field(default_factory=list)
    maybes: list[_PatternGroup] = field(default_factory=list)
    withouts: list[_PatternGroup] = field(default_factory=list)
    filters: list[str] = field(default_factory=list)
    names: set[str] = field(default_factory=set)
    compared: set[str] = field(default_factory=set)

    def bound(self) -> set[str]:
        return self.names.union(*(maybe.bound() for maybe in self.maybes))

    def lines(
        self, beside: frozenset[str] = frozenset(), everywhere: frozenset[str] = frozenset()
    ) -> list[str]:
        """SPARQL shows an OPTIONAL only the variables `beside` it, but a NOT EXISTS those `everywhere`."""
        visible = beside | everywhere | self.bound()
        for name in sorted(self.compared - visible):
            raise BadQuery(
                f"a filter compares with the variable {name}, which nothing binds there: "
                "it must belong to the same restrictions, or to those just outside their maybe"
            )
        lines, before = self.patterns + self.binds, frozenset(self.names)
        for maybe in self.maybes:
            lines += _braced("OPTIONAL ", maybe.lines(before, everywhere))
            before |= maybe.bound()
        for without in self.withouts:
            lines += _braced("FILTER NOT EXISTS ", without.lines(everywhere=visible))
        return lines + self.filters


def _braced(keyword: str, lines: list[str]) -> list[str]:
    if len(lines) == 1:
        return [f"{keyword}{{ {lines[0].removesuffix(' .')} }}"]
    return [keyword + "{", *("  " + line for line in lines), "}"]


def to_sparql(query: MashQuery, *, construct: bool = False) -> str:
    return _Translation(query, construct).text()


class _Translation:
    """Walks one tree, and collects the groups of patterns and the variables of its SPARQL."""

    def __init__(self, query: MashQuery, construct: bool) -> None:
        self._query = query
        self._construct = construct
        self._numbers = count(1)
        self._used_prefixes: dict[str, str] = {}
        self._outputs: dict[str, bool] = {}
        self._templates: list[str] = []

    def text(self) -> str:
        query = self._query
        body: list[str] = []
        for subject in query.subjects:
            lines = self._arm(subject)
            body += lines if len(query.subjects) == 1 else _braced("UNION " if body else "", lines)
        if self._construct:
            head = ["CONSTRUCT {", *("  " + template for template in self._templates), "}"]
        else:
            chosen = [name for name, output in self._outputs.items() if output] or self._outputs
            head = ["SELECT DISTINCT " + " ".join(f"?{name}" for name in chosen)]
        head += [f"FROM {self._term(source)}" for source in query.sources]
        tail = [] if query.limit is None else [f"LIMIT {query.limit}"]
        prefixes = [f"PREFIX {prefix}: <{namespace}>" for prefix, namespace in self._used_prefixes.items()]
        note = [] if query.sources else ["# Needs union-default-graph=true"]
        return (
            "\n".join([*note, *prefixes, *head, "WHERE {", *("  " + line for line in body), "}", *tail])
            + "\n"
        )

    def _arm(self, subject: QueryNode) -> list[str]:
        group = _PatternGroup()
        if not any(map(_names_something, self._query.subjects)):
            subject = QueryNode(
                "Subject", True, subject.identifiers, subject.types, subject.filter, subject.restrictions
            )
        text = self._name(subject, group)
        if not (
            subject.identifiers or subject.types or any(not each.modality for each in subject.restrictions)
        ):
            group.patterns.append(
                f"{{ SELECT DISTINCT {text} {{ {text} {self._fresh()} {self._fresh()} }} }}"
            )
        self._describe(subject, text, group, certain=len(self._query.subjects) == 1)
        return group.lines()

    def _fresh(self) -> str:
        return f"?_{next(self._numbers)}"

    def _name(self, node: QueryNode, group: _PatternGroup) -> str:
        if node.variable is None and len(node.identifiers) == 1:
            return self._term(node.identifiers[0])
        text = self._fresh() if node.variable is None else f"?{node.variable}"
        if node.variable is not None:
            if node.output and group.negative:
                raise BadQuery(
                    f"{node.variable} cannot be an output: it is inside a without, so has no value"
                )
            group.names.add(node.variable)
            if not group.negative:
                self._outputs[node.variable] = node.output or self._outputs.get(node.variable, False)
        if node.identifiers:
            listed = list(map(self._term, node.identifiers))
            if group.negative:  # engines differ on a VALUES whose variable NOT EXISTS takes from outside
                group.filters.append(f"FILTER ({text} IN ({', '.join(listed)}))")
            else:
                group.patterns.append(f"VALUES {text} {{ {' '.join(listed)} }}")
        return text

    def _describe(self, node: QueryNode, text: str, group: _PatternGroup, certain: bool) -> None:
        """Add a node's patterns to the group.

        `certain` says that every solution of the query matches the node.
        """
        restrictions = node.restrictions
        if node.types:
            typing = Restriction(
                None, QueryNode(identifiers=(RDF_TYPE,)), False, QueryNode(identifiers=node.types)
            )
            restrictions = (typing, *restrictions)
        if node.filter:
            group.compared |= {each.name for each in node.filter.operands if isinstance(each, Var)}
            condition = self._condition(text, node.filter)
            group.filters.append(
                f"FILTER (!({condition}))" if node.filter.negated else f"FILTER ({condition})"
            )
        for restriction in restrictions:
            inner = group
            if restriction.modality:
                inner = _PatternGroup(group.negative or restriction.modality == "without")
                (group.maybes if restriction.modality == "maybe" else group.withouts).append(inner)
            self._restrict(text, restriction, inner, certain and inner is group)

    def _restrict(self, subject: str, restriction: Restriction, group: _PatternGroup, certain: bool) -> None:
        choices = ["a" if each == RDF_TYPE else self._term(each) for each in restriction.property.identifiers]
        choices = choices or [self._name(restriction.property, group)]
        target = self._name(restriction.object, group)
        first, last = (target, subject) if restriction.reverse else (subject, target)
        pattern = f"{first} {'|'.join(choices)} {last} ."
        if self._construct and not group.negative:
            # A template needs to know which property matched, and whether any did.
            verb = choices[0] if certain and len(choices) == 1 else self._fresh()
            binds = [f"BIND ({RDF_TYPE if choice == 'a' else choice} AS {verb})" for choice in choices]
            if len(choices) > 1:
                arms = zip(choices, binds, strict=True)
                pattern = " UNION ".join(f"{{ {first} {choice} {last} {bind} }}" for choice, bind in arms)
            elif not certain:
                group.binds += binds
            self._templates.append(f"{first} {verb} {last} .")
        group.patterns.append(pattern)
        self._describe(restriction.object, target, group, certain)

    def _condition(self, text: str, test: ObjectFilter) -> str:
        operands = [f"?{each.name}" if isinstance(each, Var) else self._term(each) for each in test.operands]
        if test.test in _SYMBOLS:
            return f"{text} {_SYMBOLS[test.test]} {operands[0]}"
        if test.test == "between":
            return f"{text} >= {operands[0]} && {text} <= {operands[1]}"
        if test.test == "oneOf":
            return f"{text} IN ({', '.join(operands)})"
        part, also = f"STR({operands[0]})", ""
        if isinstance(sought := test.operands[0], str) and is_literal(sought):
            lexical, datatype, language = split_literal(sought)
            part = literal(lexical)
            if language:
                also = f' && LANGMATCHES(LANG({text}), "{language}")'
            elif datatype != XSD_STRING:
                also = f" && DATATYPE({text}) = {self._term(f'<{datatype}>')}"
        return f"CONTAINS(LCASE(STR({text})), LCASE({part})){also}"

    def _term(self, term: Term) -> str:
        if is_iri(term):
            for prefix, namespace in self._query.prefixes.items():
                if term.startswith(namespace, 1) and _LOCAL_NAME.fullmatch(
                    local := term[len(namespace) + 1 : -1]
                ):
                    self._used_prefixes[prefix] = namespace
                    return f"{prefix}:{local}"
            return term
        lexical, datatype, language = split_literal(term)
        if language or datatype == XSD_STRING:
            return term
        if datatype in _BARE and re.fullmatch(_BARE[datatype], lexical):
            return lexical
        return f"{literal(lexical)}^^{self._term(f'<{datatype}>')}"


def _names_something(node: QueryNode) -> bool:
    kept = [each for each in node.restrictions if each.modality != "without"]
    return bool(node.variable) or any(
        each.property.variable or _names_something(each.object) for each in kept
    )
