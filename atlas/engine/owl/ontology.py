"""An ontology as the reasoner uses it: a graph of implications with one premise, and the rules that join."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property
from typing import Literal, NamedTuple, TypeGuard

from atlas.algebra.query import Var
from atlas.engine.inference.schema import DOMAIN, RANGE, SUBCLASS_OF, SUBPROPERTY_OF
from atlas.engine.owl.axioms import DIFFERENT_FROM, SAME_AS, THING, Axioms, owl
from atlas.engine.owl.rules import STATED_EQUALITY, Rule, closure_of, is_internal, rules_of, steps_of
from atlas.limits import checkpoint
from atlas.rdf.terms import RDF_TYPE, Statement, Term, term_id

_EQUIVALENT_CLASS, _EQUIVALENT_PROPERTY = owl("equivalentClass"), owl("equivalentProperty")
# The predicates of the statements that follow about the ontology itself.
SCHEMA_CONCLUSIONS = (SUBCLASS_OF, SUBPROPERTY_OF, DOMAIN, RANGE, _EQUIVALENT_CLASS, _EQUIVALENT_PROPERTY)
_BETWEEN_HIERARCHIES = {"prp-inv1", "prp-inv2", "prp-symp", "prp-dom", "cls-svf2"}
_BYTES_A_CONCLUSION = 100


class Extension(NamedTuple):
    """The members of a class, or the pairs of a property, read forwards or from object to subject."""

    kind: Literal["class", "forward", "inverse"]
    term: Term

    @property
    def turned(self) -> Extension:
        return Extension("inverse" if self.kind == "forward" else "forward", self.term)


TYPING = Extension("forward", RDF_TYPE)


class Reason(NamedTuple):
    rule: str  # its name in the OWL 2 RL profile
    axiom: Statement


class Ontology:
    """An edge from one extension to another says that the second holds whatever the first does.

    From a property to a class, it says that the first of each pair is a member.
    """

    def __init__(self, axioms: Axioms) -> None:
        self.axioms = axioms
        self.implies: dict[Extension, dict[Extension, Reason]] = {}
        self._implied_by: dict[Extension, list[Extension]] = {}
        self._reached: dict[tuple[Extension, bool], list[Extension]] = {}
        self._steps: dict[Extension, list[Extension]] = {}
        self._link_properties()
        self._link_classes()
        while self._link_restrictions():
            self._reached = {}
        self._link_transitive()
        self.rules = list(rules_of(axioms))
        heads = (each.head for each in self.rules if each is not STATED_EQUALITY)
        self._heads = {extension_of(str(head[1]), head[2]) for head in heads if head}
        typed = {
            each for start in (TYPING, TYPING.turned) for each in self.above(start) if each.kind != "class"
        }
        self._typing_rules = [
            rule for rule in self.rules if any(extension_of(str(p), o) in typed for _, p, o in rule.body)
        ]
        # Whether a rule takes rdf:type for an ordinary property, and so could read or conclude any class.
        self.joins_types = bool(self._typing_rules) or self._is_concluded(TYPING)
        self._has_keys = any(rule.keys for rule in self.rules)
        self._readers: dict[Extension, list[tuple[Rule, int]]] = {}
        for rule in self.rules:
            for at, (_, predicate, object_) in enumerate(() if rule.is_contradiction else rule.body):
                self._readers.setdefault(extension_of(str(predicate), object_), []).append((rule, at))

    @cached_property
    def predicates_read(self) -> set[int]:
        """The ids of the predicates of all statements that a rule can rest on."""
        starts = [*self._readers, *([TYPING] if any(each.kind == "class" for each in self._readers) else [])]
        return {term_id(each.term) for start in starts for each in self.below(start) if each.kind != "class"}

    def above(self, start: Extension) -> list[Extension]:
        """The extension itself, and all that it implies."""
        return self._reach(start, self.implies, upwards=True)

    def below(self, start: Extension) -> list[Extension]:
        return self._steps.get(start) or self._reach(start, self._implied_by, upwards=False)

    def route(self, start: Extension, end: Extension) -> list[tuple[Extension, Reason]]:
        """The fewest edges from one extension to another, each as the extension that it reaches."""
        routes: dict[Extension, list[tuple[Extension, Reason]]] = {start: []}
        for here in (reached := [start]):
            for there, reason in self.implies.get(here, {}).items():
                if there not in routes and end not in routes:
                    routes[there] = [*routes[here], (there, reason)]
                    reached.append(there)
        return routes.get(end, [])

    def support(self, conclusion: Statement) -> list[Statement]:
        """The axioms on which one of the `conclusions` rests."""
        subject, predicate, object_ = conclusion
        of_classes = predicate in (SUBCLASS_OF, _EQUIVALENT_CLASS)
        start = (
            _class(subject)
            if of_classes
            else _forward(subject).turned
            if predicate == RANGE
            else _forward(subject)
        )
        end = _class(object_) if of_classes or predicate in (DOMAIN, RANGE) else _forward(object_)
        edges = [
            *self.route(start, end),
            *(each for each in self.implies.get(start, {}).items() if each[0] == start == end),
        ]
        if predicate in (_EQUIVALENT_CLASS, _EQUIVALENT_PROPERTY):
            edges += self.route(end, start)
        return list(dict.fromkeys(reason.axiom for _, reason in edges))

    def needs_rules(self, extension: Extension) -> bool:
        """Whether a rule that joins could add to the extension, or to the names of a resource."""
        if extension.kind != "class" and {TYPING, TYPING.turned}.intersection(self.below(extension)):
            return True
        return (
            self._has_keys or self.joins_types or any(map(self._is_concluded, (extension, _forward(SAME_AS))))
        )

    def rests_on_vocabulary(self, extension: Extension) -> bool:
        """Whether rdf:type as a property implies it, or statements that follow about the ontology do."""
        return any(each.term == RDF_TYPE or each.term in SCHEMA_CONCLUSIONS for each in self.below(extension))

    def _is_concluded(self, extension: Extension) -> bool:
        below = self.below(extension)
        return not self._heads.isdisjoint(each.turned if each.kind == "inverse" else each for each in below)

    def premises_reading(self, extensions: Iterable[Extension]) -> dict[Rule, Iterable[int]]:
        """For each rule that concludes, the places of the premises that one of the extensions could imply."""
        both = (
            start
            for each in extensions
            for start in ([each] if each.kind == "class" else [each, each.turned])
        )
        implied = dict.fromkeys(end for start in both for end in self.above(start))
        implied |= dict.fromkeys(
            steps for steps, below in self._steps.items() if not implied.keys().isdisjoint(below)
        )
        places: dict[Rule, list[int]] = {}
        for rule, at in (reader for each in implied for reader in self._readers.get(each, ())):
            places.setdefault(rule, []).append(at)
        return places | {
            rule: range(len(rule.body)) for rule in self._typing_rules if not rule.is_contradiction
        }

    def conclusions(self) -> dict[Term, set[tuple[Term, Term]]]:
        """What follows about classes and properties, by predicate.

        It can be large, so it waits to be asked.
        """
        found: dict[Term, set[tuple[Term, Term]]] = {predicate: set() for predicate in SCHEMA_CONCLUSIONS}
        for start, edges in self.implies.items():
            checkpoint(sum(map(len, found.values())) * _BYTES_A_CONCLUSION, "the closure of the ontology")
            if start.kind == "inverse" or is_internal(start.term):
                continue
            below = SUBCLASS_OF if start.kind == "class" else SUBPROPERTY_OF
            found[below].update((start.term, end.term) for end in self._stated_above(edges))
        for below, same in ((SUBCLASS_OF, _EQUIVALENT_CLASS), (SUBPROPERTY_OF, _EQUIVALENT_PROPERTY)):
            found[same] = {pair for pair in found[below] if pair[::-1] in found[below]}
        lower: dict[Term, list[Term]] = {}
        for name, upper in found[SUBPROPERTY_OF]:
            lower.setdefault(upper, []).append(name)
        for predicate in (DOMAIN, RANGE):
            for name, class_ in self.axioms.pairs(predicate):
                classes = self.above(Extension("class", class_))
                found[predicate].update(
                    (own, each.term) for own in [name, *lower.get(name, ())] for each in classes
                )
        return found

    def _stated_above(self, edges: Mapping[Extension, Reason]) -> Iterator[Extension]:
        """All that lies beyond some edges in a hierarchy, which inverses and domains are no part of.

        Equalities can be steps of the way, but not all of them.
        """
        waiting, seen = [(edges, False)], set()
        while waiting:
            onward, was_stated = waiting.pop()
            for end, reason in onward.items():
                is_stated = was_stated or reason.axiom[1] != SAME_AS
                if (end, is_stated) not in seen and reason.rule not in _BETWEEN_HIERARCHIES:
                    seen.add((end, is_stated))
                    waiting.append((self.implies.get(end, {}), is_stated))
                    if is_stated:
                        yield end

    def _reach(
        self, start: Extension, edges: Mapping[Extension, Iterable[Extension]], upwards: bool
    ) -> list[Extension]:
        if start not in edges:
            return [start]
        if (found := self._reached.get((start, upwards))) is None:
            found, seen = [start], {start}
            for each in found:
                found += (new := [end for end in edges.get(each, ()) if end not in seen])
                seen.update(new)
            self._reached[start, upwards] = found
        return found

    def _link(self, start: Extension, end: Extension, rule: str, axiom: Statement) -> bool:
        """Whether the edge is new."""
        if end in self.implies.setdefault(start, {}):
            return False
        self.implies[start][end] = Reason(rule, axiom)
        self._implied_by.setdefault(end, []).append(start)
        if start.kind != "class" != end.kind:
            self._link(start.turned, end.turned, rule, axiom)
        return True

    def _link_hierarchy(self, extension: Callable[[Term], Extension], rules: dict[Term, str]) -> None:
        for predicate, rule in (rules | {SAME_AS: "eq-rep"}).items():
            for one, other in self.axioms.pairs(predicate):
                self._link(extension(one), extension(other), rule, (one, predicate, other))
                if predicate not in (SUBCLASS_OF, SUBPROPERTY_OF):
                    self._link(extension(other), extension(one), rule, (one, predicate, other))

    def _link_properties(self) -> None:
        axioms = self.axioms
        self._link_hierarchy(_forward, {SUBPROPERTY_OF: "prp-spo1", _EQUIVALENT_PROPERTY: "prp-eqp1"})
        for kind, rule in (("ObjectProperty", "scm-op"), ("DatatypeProperty", "scm-dp")):
            for name in axioms.of_kind(kind):
                self._link(_forward(name), _forward(name), rule, (name, RDF_TYPE, owl(kind)))
        for one, other in axioms.pairs(owl("inverseOf")):
            self._link(_forward(one), _forward(other).turned, "prp-inv1", (one, owl("inverseOf"), other))
            self._link(_forward(other), _forward(one).turned, "prp-inv2", (one, owl("inverseOf"), other))
        for name in (*axioms.of_kind("SymmetricProperty"), DIFFERENT_FROM):
            self._link(
                _forward(name), _forward(name).turned, "prp-symp", (name, RDF_TYPE, owl("SymmetricProperty"))
            )
        for name, class_ in axioms.pairs(DOMAIN):
            self._link(_forward(name), _class(class_), "prp-dom", (name, DOMAIN, class_))
        for name, class_ in axioms.pairs(RANGE):
            self._link(_forward(name).turned, _class(class_), "prp-rng", (name, RANGE, class_))

    def _link_classes(self) -> None:
        axioms = self.axioms
        self._link_hierarchy(_class, {SUBCLASS_OF: "cax-sco", _EQUIVALENT_CLASS: "cax-eqc1"})
        for name in axioms.of_kind("Class"):
            for lower, upper in ((name, name), (name, THING), (owl("Nothing"), name)):
                self._link(_class(lower), _class(upper), "scm-cls", (name, RDF_TYPE, owl("Class")))
        for whole, cell in axioms.pairs(owl("intersectionOf")):
            for part in axioms.listed(cell):
                self._link(_class(whole), _class(part), "cls-int2", (whole, owl("intersectionOf"), cell))
        for whole, cell in axioms.pairs(owl("unionOf")):
            for part in axioms.listed(cell):
                self._link(_class(part), _class(whole), "cls-uni", (whole, owl("unionOf"), cell))
        for whole, name in axioms.pairs(owl("onProperty")):
            if THING in axioms.objects(whole, owl("someValuesFrom")):
                self._link(_forward(name), _class(whole), "cls-svf2", (whole, owl("someValuesFrom"), THING))

    def _link_restrictions(self) -> bool:
        """Order the restrictions by their properties and their classes. Returns whether any edge is new."""
        has_grown = False
        for kind, rule in (
            ("someValuesFrom", "scm-svf"),
            ("allValuesFrom", "scm-avf"),
            ("hasValue", "scm-hv"),
        ):
            restrictions: dict[tuple[Term, Term], list[Term]] = {}
            for whole, filler in self.axioms.pairs(owl(kind)):
                for name in self.axioms.objects(whole, owl("onProperty")):
                    restrictions.setdefault((name, filler), []).append(whole)
            for (name, filler), own in restrictions.items():
                checkpoint()
                classes = self._stated_above(
                    self.implies.get(_class(filler), {}) if kind != "hasValue" else {}
                )
                by_class = [each for end in list(classes) for each in restrictions.get((name, end.term), ())]
                by_class += own if filler == THING and kind != "hasValue" else ()
                properties = list(self._stated_above(self.implies.get(_forward(name), {})))
                by_property = [
                    each for end in properties for each in restrictions.get((end.term, filler), ())
                ]
                for whole in own:
                    pairs = [(whole, other) for other in by_class]
                    pairs += [
                        (other, whole) if kind == "allValuesFrom" else (whole, other) for other in by_property
                    ]
                    for lower, upper in pairs:
                        has_grown |= self._link(
                            _class(lower), _class(upper), rule, (whole, owl(kind), filler)
                        )
        return has_grown

    def _link_transitive(self) -> None:
        """A transitive property also holds its closure, which a rule grows by one step at a time.

        Its steps are all that is below it, but for the closures of itself and of its equals.
        """
        transitive = {closure_of(name): name for name in self.axioms.of_kind("TransitiveProperty")}
        for closure, name in transitive.items():
            self._link(
                _forward(closure), _forward(name), "prp-trp", (name, RDF_TYPE, owl("TransitiveProperty"))
            )
        self._reached = {}
        for name in transitive.values():
            equals = set(self.above(_forward(name)))
            self._steps[_forward(steps_of(name))] = [
                each
                for each in self.below(_forward(name))
                if Extension(each.kind, transitive.get(each.term, "")) not in equals
            ]


def extension_of(predicate: Term, object_: object) -> Extension:
    return _class(object_) if predicate == RDF_TYPE and isinstance(object_, str) else _forward(predicate)


def has_extension(predicate: Var | Term, object_: Var | Term) -> TypeGuard[Term]:
    """Whether an atom names the one class or property that it is about."""
    return not isinstance(predicate, Var) and not (predicate == RDF_TYPE and isinstance(object_, Var))


def _class(term: Term) -> Extension:
    return Extension("class", term)


def _forward(term: Term) -> Extension:
    return Extension("forward", term)
