"""Reading Accept and Accept-Encoding (RFC 9110, section 12)."""

from __future__ import annotations

from functools import lru_cache


def _preferences(header: str) -> list[tuple[str, float]]:
    preferences = []
    for item in header.lower().split(","):
        name, *parameters = (part.strip() for part in item.split(";"))
        quality = 1.0
        for parameter in parameters:
            key, _, value = parameter.partition("=")
            if key.strip() == "q":
                try:
                    quality = float(value)
                except ValueError:
                    quality = 1.0
        preferences.append(("*/*" if name == "*" else name, quality))
    return preferences


@lru_cache(256)
def best_match(accept: str, offers: tuple[tuple[str, ...], ...]) -> int | None:
    """Which offer the client likes best, or None if it takes none of them.

    An offer is a media type followed by its other names, which wildcards do not match. Ties go to
    the more specific range, then to the client's order, then to ours.
    """
    preferences = _preferences(accept if accept.strip() else "*/*")
    ranked = []
    for number, names in enumerate(offers):
        ranges = (names, (names[0].partition("/")[0] + "/*",), ("*/*",))
        matches = [
            (vagueness, -quality, place)
            for vagueness, matching in enumerate(ranges)
            for place, (name, quality) in enumerate(preferences)
            if name in matching
        ]
        if matches:
            vagueness, dislike, place = min(matches)
            if dislike < 0:
                ranked.append((dislike, vagueness, place, number))
    return min(ranked)[-1] if ranked else None


@lru_cache(64)
def takes_gzip(accept_encoding: str) -> bool:
    qualities = dict(_preferences(accept_encoding))
    return qualities.get("gzip", qualities.get("*/*", 0)) > 0
