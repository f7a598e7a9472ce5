"""`atlas paths`, which shows how two resources are related."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import click

from atlas.cli.connection import connected
from atlas.cli.flags import AT
from atlas.cli.queries import copy_answer
from atlas.cli.terminal import note, table
from atlas.client import calls
from atlas.client import paths as requests
from atlas.client.blocking import Transport
from atlas.client.display import counted, printable
from atlas.client.results import text_rows
from atlas.limits import format_size
from atlas.rdf import formats
from atlas.rdf.terms import RDF, RDFS, is_literal, split_literal

# In order of preference.
_LABELS = (
    RDFS + "label",
    "http://www.w3.org/2004/02/skos/core#prefLabel",
    "https://schema.org/name",
    "http://schema.org/name",
    "http://xmlns.com/foaf/0.1/name",
    "http://purl.org/dc/terms/title",
)
_RESOURCES_A_QUERY = 500


@click.command()
@click.argument("start", metavar="FROM")
@click.argument("end", metavar="TO")
@click.option("--max-length", type=int, default=4, show_default=True, help="In statements.")
@click.option("--limit", type=int, help="How many paths.  [default: 1000, or all for a subgraph]")
@click.option("--count", is_flag=True, help="Count all the paths, and list none.")
@click.option("--directed", is_flag=True, help="Follow statements only from subject to object.")
@click.option(
    "--layer",
    type=click.Choice(["instances", "schema", "all"], case_sensitive=False),
    help="Never step through a class; only through classes and properties; or anywhere.",
)
@click.option("--include", metavar="IRI", multiple=True, help="Follow only this predicate. Repeatable.")
@click.option("--exclude", metavar="IRI", multiple=True, help="Never follow this predicate. Repeatable.")
@click.option("--graph", metavar="IRI", multiple=True, help="Read only this graph. Repeatable.")
@click.option("--algorithm", type=click.Choice(["auto", "bibfs", "dfs", "borders"], case_sensitive=False))
@click.option("--timeout", type=float, metavar="SECONDS")
@AT
@click.option("--explain", is_flag=True, help="Also show how the search ran.")
@click.option(
    "--output",
    "-o",
    metavar="FORMAT",
    default="text",
    help="text, json, or an RDF format such as turtle for the connecting subgraph.",
)
@connected()
def paths(transport: Transport, start: str, end: str, output: str, **options: Any) -> None:
    """Show how two resources are related. FROM and TO are IRIs."""
    request = requests.paths(start, end, **options)
    if output != "text":
        if output != "json":
            if options["count"] or options["explain"]:
                raise click.UsageError("--count and --explain need --output text or json")
            request = replace(
                request, headers={"Accept": formats.by_name(output, formats.GRAPH_FORMATS).media_type}
            )
        copy_answer(transport, request, None)
        return
    reader = requests.PathReader()
    with transport.stream(request) as reply:
        names = _ShortNames(transport, options["graph"], options["at"] and reply.version)
        for found in filter(None, map(reader.feed, reply)):
            names.learn(found)
            for path in found:
                click.echo(printable(_chain(start.removeprefix("<").removesuffix(">"), path, names.shown)))
    count, within = reader.summary["count"], f"of at most {counted(options['max_length'], 'statement')}"
    if not reader.summary["complete"]:
        click.echo(f"Stopped at the limit of {counted(count, 'path')}: raise --limit, or use --count")
    else:
        click.echo(f"{counted(count, 'path') if count else 'No path'} {within}")
    if left_out := reader.summary.get("left_out"):
        names_left = ", ".join(each.replace(RDFS, "rdfs:").replace(RDF, "rdf:") for each in left_out)
        note(f"Not followed: {names_left}. --layer, --include and --exclude choose what is.")
    if options["explain"]:
        click.echo("\n".join(_explanation(reader.summary["explain"])))


def _chain(at: str, path: Sequence[Mapping[str, str]], names: Mapping[str, str]) -> str:
    parts = [names[at]]
    for step in path:
        forward = step["s"] == at
        at = step["o" if forward else "s"]
        parts += [f"-[{names[step['p']]}]->" if forward else f"<-[{names[step['p']]}]-", names[at]]
    return " ".join(parts)


class _ShortNames:
    """Names resources by a label, or else by the end of the IRI. A name that is taken gets the IRI too."""

    def __init__(self, transport: Transport, graphs: Sequence[str], at: str | None) -> None:
        self.shown: dict[str, str] = {}
        self._taken: set[str] = set()
        self._transport = transport
        self._graphs = graphs
        self._at = at

    def learn(self, found: Sequence[requests.SentPath]) -> None:
        mentioned = dict.fromkeys(term for path in found for step in path for term in step.values())
        new = [each for each in mentioned if each not in self.shown]
        iris = [each for each in new if not each.startswith("_:")]
        labels: dict[str, str] = {}
        for first in range(0, len(iris), _RESOURCES_A_QUERY):
            labels |= _labels(
                self._transport, iris[first : first + _RESOURCES_A_QUERY], self._graphs, self._at
            )
        for each in new:
            name = labels.get(each) or re.split(r"[/#]", each.rstrip("/#"))[-1]
            self.shown[each] = f"{name} <{each}>" if name in self._taken else name
            self._taken.add(name)


def _labels(
    transport: Transport, iris: Sequence[str], graphs: Sequence[str], at: str | None
) -> dict[str, str]:
    # The node has checked these IRIs, so none can end its angle brackets.
    resources, properties = (" ".join(f"<{each}>" for each in listed) for listed in (iris, _LABELS))
    text = f"SELECT ?r ?p ?label {{ VALUES ?r {{ {resources} }} VALUES ?p {{ {properties} }} ?r ?p ?label }}"
    rows = text_rows(
        transport.send(calls.query(text, lang="sparql", graph=graphs, union_default_graph=True, at=at))
    )
    ranked = []
    for resource, predicate, label in rows:
        if resource and predicate and label and is_literal(label):
            lexical, _, language = split_literal(label)
            foreign = (language or "en").partition("-")[0] != "en"
            ranked.append((foreign, _LABELS.index(predicate[1:-1]), lexical, resource[1:-1]))
    return {resource: lexical for *_, lexical, resource in sorted(ranked, reverse=True)}


def _explanation(report: Mapping[str, Any]) -> Iterator[str]:
    traffic = f"{counted(report['messages'], 'message')} between nodes, {format_size(report['bytes'])}"
    yield f"\n{report['algorithm']}: {report['milliseconds']:.1f} ms, {traffic}"
    if "borders" not in report:
        return
    yield counted(len(report["borders"]), "border") + "; --output json lists them, and the subqueries\n"
    rows = [
        [
            each["graph"],
            str(each["group"]),
            each["peer"],
            f"{each['subquery_count']:,}",
            f"{each['statements_returned']:,}",
        ]
        for each in report["knowledgebases"]
    ]
    rows += [[graph, "", "", "skipped", ""] for graph in report["skipped"]]
    yield from table(["knowledgebase", "group", "peer", "subqueries", "statements returned"], rows)
