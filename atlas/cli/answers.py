"""Answers and explanations, laid out for people."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from atlas.cli.terminal import table, terminal_width
from atlas.client.display import counted, printable
from atlas.client.results import Result, result_lines
from atlas.limits import format_size


def answer_lines(result: Result, *, full_iris: bool = False) -> Iterator[str]:
    return result_lines(result, terminal_width(), {} if full_iris else None)


def traffic(report: Mapping[str, Any]) -> str:
    messages = counted(report["messages"], "message")
    return f"{report['algorithm'].upper()}: {messages} between nodes, {format_size(report['bytes'])}"


def explanation_lines(report: Mapping[str, Any]) -> Iterator[str]:
    yield printable(report["tpql"], layout=True)
    yield ""
    rows = [
        [
            step["pattern"],
            step["route"],
            " ".join(node[:8] for node in step["nodes"]),
            f"{step['rows']:,}",
            f"{step['milliseconds']:.1f}",
        ]
        for step in report["steps"]
    ]
    yield from table(["pattern", "route", "nodes", "rows", "ms"], rows)
    yield ""
    yield traffic(report)
