"""What the shell has to know of a text without parsing it: where it ends, and which prefixes it uses."""

from __future__ import annotations

import re
from collections.abc import Iterator

from atlas.rdf.prefixes import Prefixes, declared_in

# Strings, IRIs and comments. A long string that is still open runs to the end.
_OPAQUE = re.compile(
    r"""(?s:"{3}.*?(?:"{3}|\Z)|'{3}.*?(?:'{3}|\Z))|"(?:[^"\\\n]|\\.)*+"|'(?:[^'\\\n]|\\.)*+'"""
    r"""|<[^\s<>"{}]*+>|&\w+:[^\s,);]++|\\.|#.*"""
)
_PROLOGUE = re.compile(r"(?:\s*(?:prefix\s*[^\s:]*:|base)\s*\S+)*+\s*", re.IGNORECASE)
_UPDATE = re.compile(
    r"(?:insert|delete|replace|modify|with|load|clear|drop|create|add|move|copy)\b", re.IGNORECASE
)
_SPARQL = re.compile(
    r"\?\w|\{\s*\}|^(?:ask|construct|describe|with|load|clear|drop|create|add|move|copy)\b|^\w+\s+(?:data|where)\b|^\w+\s*\{|\*\s*(?:where\s*)?\{",
    re.IGNORECASE,
)
_PREFIXED = re.compile(r"(?<![\w?$:-])([A-Za-z][\w-]*|):")


class ShellText:
    """A statement as it was typed."""

    def __init__(self, text: str) -> None:
        self._text = text
        # Of the same length, with nothing left that could be mistaken for a keyword or a bracket.
        bare = _OPAQUE.sub(lambda found: (" " if found[0][0] == "#" else "_") * len(found[0]), text)
        prologue = _PROLOGUE.match(bare)
        self._bare, self._body = bare, bare[prologue.end() if prologue else 0 :].strip()

    @property
    def is_empty(self) -> bool:
        """Whether it has nothing but declarations and comments."""
        return not self._body

    @property
    def is_update(self) -> bool:
        return bool(_UPDATE.match(self._body))

    @property
    def is_finished(self) -> bool:
        """Whether it is a command, or has closed its brackets and ends with a semicolon or an empty line."""
        if self._text.lstrip().startswith("\\"):
            return True
        is_open = sum(map(self._bare.count, "{([")) > sum(map(self._bare.count, "})]"))
        return not is_open and (
            self._bare.rstrip().endswith(";")
            or (bool(re.search(r"(?:^|\n)[ \t]*\Z", self._text)) and not self._bare.endswith("_"))
        )

    def without_semicolon(self) -> str:
        ending = self._bare.rstrip()
        return (self._text[: len(ending) - 1] if ending.endswith(";") else self._text).strip()

    def declaring(self, own: Prefixes, known: Prefixes) -> str:
        """The text with the user's `own` prefixes declared, and those of the `known` ones that it uses."""
        used = set(_PREFIXED.findall(self._body))
        missing = {name: each for name, each in known.items() if name in own or name in used}
        missing = {name: each for name, each in missing.items() if name not in declared_in(self._text)}
        if _SPARQL.search(self._body) or self._body != self._bare.strip():
            return "".join(f"PREFIX {name}: <{each}>\n" for name, each in missing.items()) + self._text
        listed = ", ".join(f"{name}=&{each}" for name, each in missing.items() if name)
        if not listed or re.search(r"\busing\s+namespace\b", self._body, re.IGNORECASE):
            return self._text
        return f"{self._text}\nusing namespace {listed}"


def split_statements(script: str, *, is_one: bool = False) -> Iterator[str]:
    """The statements of a script, without their closing semicolons. With `is_one` it is not divided."""
    lines: list[str] = []
    for line in [script] if is_one else script.splitlines():
        lines.append(line)
        may_end = not line.strip() or ";" in line or line.lstrip().startswith("\\")
        if may_end and (written := ShellText("\n".join(lines))).is_finished:
            yield written.without_semicolon()
            lines = []
    yield ShellText("\n".join(lines)).without_semicolon()
