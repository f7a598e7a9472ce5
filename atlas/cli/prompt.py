"""The shell's line editor, on prompt_toolkit: several lines, history, colours and completion."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

from prompt_toolkit import PromptSession
from prompt_toolkit.completion import CompleteEvent, Completer, Completion
from prompt_toolkit.document import Document
from prompt_toolkit.history import FileHistory, History, InMemoryHistory
from prompt_toolkit.key_binding import KeyBindings, KeyPressEvent
from prompt_toolkit.lexers import PygmentsLexer
from pygments.lexers.rdf import SparqlLexer

from atlas.cli.statements import ShellText
from atlas.client.blocking import Transport
from atlas.client.display import printable
from atlas.client.request import HttpRequest, read_json
from atlas.errors import AtlasError
from atlas.rdf.prefixes import Prefixes, abbreviated, declared_in

_KEYWORDS = """SELECT CONSTRUCT DESCRIBE ASK DISTINCT WHERE FROM NAMED GRAPH OPTIONAL UNION MINUS FILTER BIND
    VALUES EXISTS GROUP HAVING ORDER DESC LIMIT OFFSET PREFIX COUNT SAMPLE GROUP_CONCAT REGEX CONTAINS
    INSERT DELETE DATA LOAD CLEAR DROP COPY MOVE DEFAULT SILENT"""
_COMMANDS = r"\help \graphs \prefixes \explain \full \quit"
_WORD = re.compile(r"[\\?$]?[\w:-]*\Z")
_SUGGESTED = 200


class QueryCompleter(Completer):
    """Completes commands, keywords, variables, prefixes, and the classes and properties that are stored."""

    def __init__(self, transport: Transport, prefixes: Prefixes) -> None:
        self._transport = transport
        self._prefixes = prefixes

    def get_completions(self, document: Document, complete_event: CompleteEvent) -> Iterator[Completion]:
        typed = _WORD.search(document.text_before_cursor[-200:])
        if not typed or not (word := typed[0]):
            return
        prefixes = {**self._prefixes, **declared_in(document.text)}
        if word[0] in "?$":
            choices = sorted(set(re.findall(r"[?$]\w+", document.text)) - {word})
        elif ":" in word:
            choices = self._stored(word, prefixes)
        else:
            choices = [*_COMMANDS.split(), *_KEYWORDS.split(), *(f"{name}:" for name in prefixes)]
        for choice in choices:
            if choice.lower().startswith(word.lower()):
                yield Completion(choice, -len(word), display=printable(choice))

    def _stored(self, word: str, prefixes: Prefixes) -> list[str]:
        name, _, start = word.partition(":")
        found = set()
        for what in ("types", "properties") if name in prefixes else ():
            options = {"what": what, "search": start, "limit": _SUGGESTED, "timeout": 2}
            with suppress(AtlasError):
                for item in self._transport.send(HttpRequest("GET", "/suggest", read_json, options))["items"]:
                    found.add(abbreviated(f"<{item['term']['value']}>", {name: prefixes[name]}))
        return sorted(found)


def _history() -> History:
    """In a file that only this user can read, or in memory if there is no place for one."""
    try:
        folder = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state") / "atlas"
        folder.mkdir(0o700, parents=True, exist_ok=True)
        (folder / "history").touch(0o600)
    except (OSError, RuntimeError):
        return InMemoryHistory()
    return FileHistory(folder / "history")


def prompter(transport: Transport, prefixes: Prefixes) -> Callable[[], str]:
    """A function that reads one statement. It raises EOFError at Ctrl+D."""
    keys = KeyBindings()

    @keys.add("enter")
    def run_or_go_on(event: KeyPressEvent) -> None:
        buffer = event.current_buffer
        if ShellText(buffer.text).is_finished:
            buffer.validate_and_handle()
        else:
            buffer.newline()

    session: PromptSession[str] = PromptSession(
        "atlas> ",
        multiline=True,
        prompt_continuation="  ...> ",
        history=_history(),
        lexer=PygmentsLexer(SparqlLexer),
        completer=QueryCompleter(transport, prefixes),
        complete_while_typing=False,
        complete_in_thread=True,
        key_bindings=keys,
    )
    return session.prompt
