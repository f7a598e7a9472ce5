"""`atlas shell`, which runs one query or update after another."""

from __future__ import annotations

import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import click

from atlas.cli.answers import answer_lines, explanation_lines
from atlas.cli.connection import connected, decoded
from atlas.cli.graphs import graph_lines
from atlas.cli.queries import READING, explain_default_graph, update_summary
from atlas.cli.statements import ShellText, split_statements
from atlas.cli.terminal import describe, note
from atlas.client import calls
from atlas.client.blocking import Transport
from atlas.errors import AtlasError, BadInput
from atlas.rdf.prefixes import WELL_KNOWN, declared_in

HELP = """\
End a query or an update with ; or an empty line. Tab completes, and the up arrow brings back earlier ones.
A PREFIX stays declared, and owl:, skos:, foaf:, dc:, dcterms: and schema: need no declaring.

  \\graphs     List the graphs
  \\prefixes   List the prefixes
  \\explain    Show how the last query ran
  \\full       Switch between short names and full IRIs
  \\quit       Leave, as Ctrl+D does"""


class Session:
    """What a shell remembers from one statement to the next."""

    def __init__(self, transport: Transport, options: dict[str, Any]) -> None:
        self.transport = transport
        self.options = options
        self.prefixes = dict(WELL_KNOWN)
        self._own: dict[str, str] = {}
        self._full_iris = False
        self._last_query: str | None = None

    def run(self, text: str) -> None:
        if text.startswith("\\"):
            _show(list(self._command(text)))
            return
        self._own |= declared_in(text)
        self.prefixes |= self._own
        written = ShellText(text)
        if written.is_empty:
            return
        whole = written.declaring(self._own, self.prefixes)
        try:
            self._update(whole) if written.is_update else self._query(whole)
        except AtlasError as error:
            # The user never saw the lines that declare the prefixes.
            if error.line and whole.endswith(text):
                error.line = max(1, error.line - whole[: -len(text)].count("\n"))
            raise

    def _query(self, text: str) -> None:
        began, self._last_query = time.monotonic(), text
        result = self.transport.send(calls.query(text, **self.options))
        seconds, lines = time.monotonic() - began, list(answer_lines(result, full_iris=self._full_iris))
        if sys.stdout.isatty() and result.kind != "boolean":
            lines[-1] = f"{lines[-1][:-1]}, {seconds:.2f} s)"
        _show(lines)
        if len(result) <= 1 and not (self.options["graph"] or self.options["union_default_graph"]):
            explain_default_graph(self.transport, text, self.options["at"])

    def _update(self, text: str) -> None:
        options = {name: value for name, value in self.options.items() if name not in ("graph", "at")}
        if self.options["at"] or len(self.options["graph"]) > 1:
            raise BadInput("a shell that was started with --at, or with several --graph, can only read")
        done = self.transport.send(
            calls.update(text, graph=next(iter(self.options["graph"]), None), **options)
        )
        for warning in done.warnings:
            note(f"warning: {warning}")
        click.echo(update_summary(done))

    def _command(self, text: str) -> Iterator[str]:
        match text[1:].rstrip("; "):
            case "help" | "h" | "?":
                yield from HELP.split("\n")
            case "graphs":
                yield from graph_lines(self.transport.send(calls.graphs(at=self.options["at"])))
            case "prefixes":
                yield from (f"PREFIX {name}: <{namespace}>" for name, namespace in self.prefixes.items())
            case "explain" if self._last_query:
                yield from explanation_lines(
                    self.transport.send(calls.explain(self._last_query, **self.options))
                )
            case "explain":
                raise BadInput("there has been no query to explain")
            case "full":
                self._full_iris = not self._full_iris
                yield "IRIs are shown in full." if self._full_iris else "IRIs are shortened by the prefixes."
            case "quit" | "q":
                raise EOFError
            case _:
                raise BadInput(f"there is no command {text[:40]}: \\help lists them")


def _show(lines: list[str]) -> None:
    """Print the lines, through the user's pager if they would not fit the terminal."""
    if sys.stdout.isatty() and len(lines) >= shutil.get_terminal_size().lines:
        click.echo_via_pager("\n".join(lines))
    else:
        click.echo("\n".join(lines))


@click.command()
@READING
@connected(creates=True)
def shell(transport: Transport, **options: Any) -> None:
    """Run queries and updates one after another, with history and completion.

    From a pipe it runs each statement in turn, and stops at the first error.
    """
    session = Session(transport, options)
    if not sys.stdin.isatty():
        with suppress(EOFError):
            for text in split_statements(decoded(sys.stdin.buffer.read(), "standard input")):
                session.run(text)
        return
    # prompt_toolkit takes a tenth of a second to import.
    from atlas.cli.prompt import prompter

    transport.send(calls.query("ASK {}"))  # so that a wrong address shows before anything is typed
    click.echo("End a statement with ; or an empty line. \\help lists the commands, and Ctrl+D leaves.")
    prompt = prompter(transport, session.prefixes)
    while True:
        try:
            for text in split_statements(prompt(), is_one=True):
                session.run(text)
        except EOFError:
            return
        except KeyboardInterrupt:
            continue
        except AtlasError as error:
            click.echo(describe(error), err=True)
