"""One term in each result format, twice over: for a single term, and for a column of them.

The escapes of canonical text are all JSON escapes too, so JSON takes a literal's quoted part as it is.
"""

from __future__ import annotations

import re
from collections.abc import Callable

import polars as pl

from atlas.rdf.terms import DIRECTIONS, ITS, TRIPLE_OPENING, Term, split_language, split_triple, unescape
from atlas.rdf.writing.text import UNESCAPED, XML_ESCAPES

_XML_TABLE = str.maketrans(XML_ESCAPES)
_CANONICAL_TO_XML = XML_ESCAPES | {escape: text.translate(_XML_TABLE) for escape, text in UNESCAPED.items()}
_PARTS = ("subject", "predicate", "object")
_OUTER_SPACE = re.compile("^ | $")
_NEEDS_QUOTES = '[",\r\n]'
_FORMULA = r"^\s*[=+@-]|^[\t\r]"
_NUMBER = r"^[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?$"


def json_term(term: Term) -> str:
    if term[0] == "<":
        if term[1] == "<":
            parts = map('"{}":{}'.format, _PARTS, map(json_term, split_triple(term)))
            return f'{{"type":"triple","value":{{{",".join(parts)}}}}}'
        return f'{{"type":"uri","value":"{term[1:-1]}"}}'
    if term[0] == "_":
        return f'{{"type":"bnode","value":"{term[2:]}"}}'
    quoted, _, suffix = term.rpartition('"')
    if suffix.endswith(DIRECTIONS):
        suffix = ',"xml:lang":"{}","its:dir":"{}"'.format(*split_language(suffix[1:]))
    elif suffix:
        suffix = f',"xml:lang":"{suffix[1:]}"' if suffix[0] == "@" else f',"datatype":"{suffix[3:-1]}"'
    return f'{{"type":"literal","value":{quoted}"{suffix}}}'


def xml_term(term: Term) -> str:
    if term.startswith(TRIPLE_OPENING):
        parts = map("<{0}>{1}</{0}>".format, _PARTS, map(xml_term, split_triple(term)))
        return f"<triple>{''.join(parts)}</triple>"
    if term[0] == "<":
        return f"<uri>{term[1:-1].translate(_XML_TABLE)}</uri>"
    if term[0] == "_":
        return f"<bnode>{term[2:]}</bnode>"
    lexical, _, suffix = term[1:].rpartition('"')
    if suffix.endswith(DIRECTIONS):
        suffix = xml_language(suffix[1:])
    elif suffix:
        datatype = suffix[3:-1].translate(_XML_TABLE)
        suffix = f' xml:lang="{suffix[1:]}"' if suffix[0] == "@" else f' datatype="{datatype}"'
    text = _OUTER_SPACE.sub("&#32;", unescape(lexical).translate(_XML_TABLE))
    return f"<literal{suffix}>{text}</literal>"


def xml_language(language: str) -> str:
    """The attributes for a language tag and its base direction."""
    tag, direction = split_language(language)
    return f' xml:lang="{tag}"' + f' xmlns:its="{ITS}" its:version="2.0" its:dir="{direction}"' * bool(
        direction
    )


def plain_value(term: Term) -> str:
    """An IRI without its brackets, or a lexical form. Inside a triple term a literal is quoted as in CSV."""
    if term.startswith(TRIPLE_OPENING):
        *others, last = map(plain_value, parts := split_triple(term))
        last = '"' + last.replace('"', '""') + '"' if parts[2][0] == '"' else last
        return f"<<( {' '.join(others)} {last} )>>"
    if term[0] == '"':
        return unescape(term[1 : term.rindex('"')])
    return term[1:-1] if term[0] == "<" else term


def csv_term(term: Term, spreadsheet: bool = False) -> str:
    text = plain_value(term)
    if spreadsheet and re.match(_FORMULA, text) and not re.fullmatch(_NUMBER, text):
        text = "'" + text
    quote = re.search(_NEEDS_QUOTES, text) or (spreadsheet and re.search("[;\t]", text))
    return '"' + text.replace('"', '""') + '"' if quote else text


class Column:
    """Expressions for a column of terms. They leave out the kinds of term that it does not have.

    A column with triple terms or base directions is written a term at a time.
    """

    def __init__(self, terms: pl.Series) -> None:
        self.term = pl.col(terms.name)
        count = len(terms) - terms.null_count()
        self._kinds = []
        for mark in '<"_':
            if count and (found := int(terms.str.starts_with(mark).sum())):
                self._kinds.append(mark)
                count -= found
        self._suffixed = '"' in self._kinds and bool(
            (terms.str.starts_with('"') & ~terms.str.ends_with('"')).any()
        )
        self._terms = terms
        self._is_rdf_12 = ("<" in self._kinds and terms.str.starts_with(TRIPLE_OPENING).any()) or (
            self._suffixed and any(terms.str.ends_with(each).any() for each in DIRECTIONS)
        )

    def json(self, before: str) -> pl.Expr:
        if self._is_rdf_12:
            return _between(before, self._each(json_term), "")
        term, literal = self.term, self.term
        if self._suffixed:
            lexical, suffix = self._literal()
            literal = pl.concat_str(pl.lit('"'), lexical, pl.lit('"'), _annotation(suffix, ',"{}":"'))
        return self._by_kind(
            _between(before + '{"type":"uri","value":"', self._address(), '"}'),
            _between(before + '{"type":"literal","value":', literal, "}"),
            _between(before + '{"type":"bnode","value":"', term.str.slice(2), '"}'),
        )

    def xml(self, before: str, after: str) -> pl.Expr:
        if self._is_rdf_12:
            return _between(before, self._each(xml_term), after)
        lexical, suffix = self._literal()
        literal = pl.concat_str(
            _annotation(suffix, ' {}="').str.replace_all("&", "&amp;", literal=True),
            pl.lit(">"),
            lexical.str.replace_many(_CANONICAL_TO_XML).str.replace_all(_OUTER_SPACE.pattern, "&#32;"),
        )
        return self._by_kind(
            _between(before + "<uri>", self._address().str.replace_many(XML_ESCAPES), "</uri>" + after),
            _between(before + "<literal", literal, "</literal>" + after),
            _between(before + "<bnode>", self.term.str.slice(2), "</bnode>" + after),
        )

    def value(self) -> pl.Expr:
        """An IRI without its brackets, or a lexical form."""
        if self._is_rdf_12:
            return self._each(plain_value)
        return self._by_kind(self._address(), self._literal()[0].str.replace_many(UNESCAPED), self.term)

    def csv(self, spreadsheet: bool) -> pl.Expr:
        text = self.value()
        if spreadsheet:
            formula = text.str.contains(_FORMULA) & ~text.str.contains(_NUMBER)
            text = pl.when(formula).then(_between("'", text, "")).otherwise(text)
        quoted = _between('"', text.str.replace_all('"', '""', literal=True), '"')
        # Some locales split cells at a semicolon or a tab, and a formula could hide behind one.
        return pl.when(text.str.contains(_NEEDS_QUOTES + "|[;\t]" * spreadsheet)).then(quoted).otherwise(text)

    def _each(self, write: Callable[[Term], str]) -> pl.Expr:
        return pl.lit(pl.Series([term and write(term) for term in self._terms.to_list()], dtype=pl.String))

    def _address(self) -> pl.Expr:
        return self.term.str.strip_prefix("<").str.strip_suffix(">")

    def _literal(self) -> tuple[pl.Expr, pl.Expr]:
        """The escaped lexical form, and what follows its closing quote."""
        opened = self.term.str.strip_prefix('"')
        if not self._suffixed:
            return opened.str.strip_suffix('"'), pl.lit("")
        suffix = opened.str.split('"').list.last()
        return opened.str.strip_suffix(suffix).str.strip_suffix('"'), suffix

    def _by_kind(self, iri: pl.Expr, literal: pl.Expr, blank: pl.Expr) -> pl.Expr:
        cases = {"<": iri, '"': literal, "_": blank}
        chosen = cases[self._kinds[0]] if self._kinds else self.term
        for mark in self._kinds[1:]:
            chosen = pl.when(self.term.str.starts_with(mark)).then(cases[mark]).otherwise(chosen)
        return chosen


def _between(before: str, text: pl.Expr, after: str) -> pl.Expr:
    return pl.concat_str(pl.lit(before), text, pl.lit(after))


def _annotation(suffix: pl.Expr, opening: str) -> pl.Expr:
    """`@en` or `^^<type>` as a JSON member or an XML attribute."""
    datatype = suffix.str.strip_prefix("^^<").str.strip_suffix(">")
    return (
        pl.when(suffix.str.starts_with("@"))
        .then(_between(opening.format("xml:lang"), suffix.str.strip_prefix("@"), '"'))
        .when(suffix.str.starts_with("^"))
        .then(_between(opening.format("datatype"), datatype, '"'))
        .otherwise(pl.lit(""))
    )
