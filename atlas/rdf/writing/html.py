"""Any answer as a page with one table. Stored text is always escaped, and only web addresses are links."""

from __future__ import annotations

from base64 import b64encode
from collections.abc import Iterator, Sequence
from hashlib import sha256
from html import escape

import polars as pl

from atlas.rdf.answers import Answer, Solutions
from atlas.rdf.terms import XSD_STRING, Term, is_blank, is_iri, is_triple, split_language, split_literal
from atlas.rdf.writing.text import chunks

_STYLE = (
    ":root{color-scheme:light dark}body{font:15px/1.4 system-ui,sans-serif;margin:1.5rem}"
    "table{border-collapse:collapse}"
    "caption{text-align:left;padding:.4rem .7rem;opacity:.7;white-space:nowrap}"
    "th,td{padding:.3rem .7rem;border-top:1px solid #8886;text-align:left;vertical-align:top;"
    "white-space:pre-wrap;overflow-wrap:anywhere}"
    "td[lang]::after{content:' @' attr(lang);opacity:.6}"
)
# A Content-Security-Policy under which the page has its own style and nothing else.
CONTENT_POLICY = (
    f"default-src 'none'; style-src 'sha256-{b64encode(sha256(_STYLE.encode()).digest()).decode()}'; "
    "frame-ancestors 'none'"
)
_OPENING = (
    '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
    '<meta name="viewport" content="width=device-width">\n<meta name="referrer" content="no-referrer">\n'
    f"<title>Answer</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n"
)
_CLOSING = "</body>\n</html>\n"
_PLACES = {"s": "subject", "p": "predicate", "o": "object", "g": "graph"}
# A browser would turn the first into a line feed, and drop the second.
_CONTROLS = str.maketrans({"\r": "&#13;", "\0": "\u2400"})


def write_html(answer: Answer) -> Iterator[bytes]:
    if isinstance(answer, bool):
        return iter([f"{_OPENING}<p>{str(answer).lower()}</p>\n{_CLOSING}".encode()])
    if isinstance(answer, Solutions):
        columns = {str(place): column for place, column in enumerate(answer.columns.values())}
        return _table(list(answer.cells), pl.DataFrame(columns).cast(pl.String), answer.length)
    return _table([_PLACES[name] for name in answer.frame.columns], answer.frame, answer.frame.height)


def _table(names: Sequence[str], frame: pl.DataFrame, length: int) -> Iterator[bytes]:
    caption = f"<caption>{length:,} row{'s' * (length != 1)}</caption>"
    heads = "".join(f'<th scope="col">{escape(name)}</th>' for name in names)
    yield f"{_OPENING}<table>\n{caption}\n<thead><tr>{heads}</tr></thead>\n<tbody>\n".encode()
    for part in chunks(frame):
        yield "".join([f"<tr>{''.join(map(_cell, row))}</tr>\n" for row in part.iter_rows()]).encode()
    yield f"</tbody>\n</table>\n{_CLOSING}".encode()


def _cell(term: Term | None) -> str:
    if term is None or is_blank(term) or is_triple(term):
        return f"<td>{escape(term or '')}</td>"
    if is_iri(term):
        address = escape(term[1:-1])
        is_link = term.startswith(("<http://", "<https://"))
        return f'<td><a href="{address}">{address}</a></td>' if is_link else f"<td>{address}</td>"
    lexical, datatype, language = split_literal(term)
    typed = "" if datatype == XSD_STRING else f' title="{escape(datatype)}"'
    tag, direction = split_language(language or "")
    annotation = f' lang="{escape(tag)}"' if tag else typed
    return f'<td dir="{direction or "auto"}"{annotation}>{escape(lexical).translate(_CONTROLS)}</td>'
