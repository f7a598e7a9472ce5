"""How a JSON-LD context is asked for over HTTP, by a node and by a client."""

from __future__ import annotations

import re
from collections.abc import Iterable

from atlas.rdf.formats import JSON_LD

ACCEPT_CONTEXT = f"{JSON_LD.media_type}, application/json;q=0.9, */*;q=0.1"

_LINK = re.compile(r'<([^>]*)>((?:[^,"]|"[^"]*")*)')
_PARAMETER = re.compile(r';\s*([\w*]+)\s*=\s*(?:"([^"]*)"|([^\s;]*))')


def alternate_json_ld(media_type: str, links: Iterable[str]) -> str | None:
    """Where the `Link` headers of a reply that is not JSON say that its JSON-LD is (JSON-LD 1.1, 6.2)."""
    if media_type == "application/json" or media_type.endswith("+json"):
        return None
    for target, written in _LINK.findall(",".join(links)):
        parameters = {name: quoted or bare for name, quoted, bare in _PARAMETER.findall(written.lower())}
        is_json_ld = parameters.get("type", "").partition(";")[0].strip() == JSON_LD.media_type
        if is_json_ld and "alternate" in parameters.get("rel", "").split():
            return str(target)
    return None
