"""Answers and explanations, laid out for people."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from atlas.cli.terminal import counted, printable, table
from atlas.client.display import abbreviated
from atlas.client.results import Result, text_rows
from atlas.limits import format_size


def answer_lines(result: Result) -> Iterator[str]:
    if result.kind == "boolean":
        yield "true" if result else "false"
        return
    if result.variables:
        rows = [[abbreviated(term) if term else "" for term in row] for row in text_rows(result)]
        yield from table(result.variables, rows)
    yield f"({counted(len(result), 'statement' if result.kind == 'graph' else 'row')})"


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
