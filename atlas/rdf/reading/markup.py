"""XML escapes, and the content of `rdf:parseType="Literal"` in exclusive canonical form."""

from __future__ import annotations

import re
from collections.abc import Mapping

START_TAG = re.compile(rb"""<(?:[^>"']|"[^"]*"|'[^']*')*+>""")


def escaped_text(text: str) -> str:
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;").replace("\r", "&#xD;")


def start_tag(name: str, attributes: Mapping[str, str]) -> str:
    return f"<{name}{''.join([_attribute(*each) for each in attributes.items()])}>"


def _attribute(name: str, value: str) -> str:
    value = value.replace("&", "&amp;").replace("<", "&lt;").replace('"', "&quot;")
    value = value.replace("\t", "&#x9;").replace("\n", "&#xA;").replace("\r", "&#xD;")
    return f' {name}="{value}"'


def declarations(attributes: Mapping[str, str]) -> dict[str, str]:
    """Namespaces by prefix, which is empty for the default one."""
    return {name[6:]: value for name, value in attributes.items() if name[:6] in ("xmlns", "xmlns:")}


def prefix_of(name: str) -> str:
    return name.rpartition(":")[0]


class XmlNamespaces:
    """The namespaces that are in scope, as elements open and close."""

    def __init__(self) -> None:
        self._addresses = {"": [""]}
        self._declared: list[Mapping[str, str]] = []

    @property
    def depth(self) -> int:
        return len(self._declared)

    def get(self, prefix: str) -> str:
        return (self._addresses.get(prefix) or [""])[-1]

    def open(self, declared: Mapping[str, str]) -> None:
        self._declared.append(declared)
        for prefix, address in declared.items():
            self._addresses.setdefault(prefix, []).append(address)

    def close(self) -> None:
        for prefix in self._declared.pop():
            self._addresses[prefix].pop()


class XmlLiteral:
    """Writes an XML literal.

    Each element declares just the namespaces that it uses and its parents do not.
    """

    def __init__(self) -> None:
        self.parts: list[str] = []
        self.declared = XmlNamespaces()

    def start(self, name: str, attributes: Mapping[str, str], namespaces: XmlNamespaces) -> None:
        names = [each for each in attributes if each[:6] not in ("xmlns", "xmlns:")]
        used = sorted({prefix_of(name), *filter(None, map(prefix_of, names))})
        new = {each: namespaces.get(each) for each in used if self.declared.get(each) != namespaces.get(each)}
        self.declared.open(new)
        names.sort(key=lambda each: (prefix_of(each) and namespaces.get(prefix_of(each)), each))
        written = {f"xmlns:{prefix}".removesuffix(":"): address for prefix, address in new.items()}
        self.parts.append(start_tag(name, written | {each: attributes[each] for each in names}))

    def end(self, name: str) -> None:
        self.declared.close()
        self.parts.append(f"</{name}>")
