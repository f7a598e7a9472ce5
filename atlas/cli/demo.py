"""`atlas demo`: a tour of a real network."""

from __future__ import annotations

import os
import re
import tempfile
import textwrap
import time
from collections.abc import Iterable
from pathlib import Path

import click

import atlas
from atlas.cli.answers import answer_lines, traffic
from atlas.cli.processes import LocalNetwork, NodeProcess
from atlas.cli.terminal import table
from atlas.client.display import counted

NODES = 5
SETTLE_SECONDS = 120
GRID = "http://example.org/grid#"
OWNER, STRANGER = "the catalogue's secret", "a guess"

QUERY = f"""\
select Name, Machine, Cores
from g:WebService{{S}}.g:runsOn{{M}}.g:cores{{Cores}}, {{S}}g:name{{Name}}, {{M}}g:name{{Machine}}
where Cores >= 256 and Cores <= 1024
using namespace g=&{GRID}"""
UPDATE = f"replace g:cores(&{GRID}heron, 128 <- 384)\nusing namespace g=&{GRID}"

_IRI = re.compile(r"<http[^>#]*#(\w+)>")


def _catalogue() -> Path:
    package = Path(atlas.__file__).parent
    shipped = package / "examples" / "services.ttl"
    return shipped if shipped.exists() else package.parent / "examples" / "services.ttl"


def _heading(text: str) -> None:
    click.secho(f"\n{text}", bold=True)


def _show(*parts: str | Iterable[str]) -> None:
    texts = [part if isinstance(part, str) else "\n".join(part) for part in parts]
    click.echo(textwrap.indent("\n\n".join(texts), "  "))


@click.command()
@click.option("--keep", is_flag=True, help="Leave the network up afterwards, until interrupted.")
def demo(keep: bool) -> None:
    """Start a small network in a temporary folder, and show it at work."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("ATLAS_")}
    with (
        tempfile.TemporaryDirectory(prefix="atlas-demo-") as folder,
        LocalNetwork(Path(folder), environment) as network,
    ):
        _heading(f"Starting {NODES} node processes, which keep three copies of everything")
        network.start(["127.0.0.1:0"] * NODES, [])
        nodes = network.nodes
        _settle(nodes)
        _show(table(["node", "id", "url", "pid"], [[n.name, n.id, n.url, str(n.process.pid)] for n in nodes]))
        _publish(nodes)
        _query(nodes)
        _update(nodes)
        if not keep:
            _survive(nodes)
            click.echo("\nThat is Atlas. `atlas demo --keep` leaves the network up, with its console.")
            return
        _heading(f"The console is at {nodes[0].url}/")
        _show(
            f"export ATLAS_URL={nodes[0].url}\natlas status", "Ctrl-C stops the network and removes its data."
        )
        for node in network.endings():
            _show(f"{node.name} has stopped")


def _settle(nodes: list[NodeProcess]) -> None:
    deadline = time.monotonic() + SETTLE_SECONDS
    for node in nodes:
        with atlas.connect(node.url) as store:
            while not ((status := store.status())["settled"] and len(status["members"]) == len(nodes)):
                if time.monotonic() > deadline:
                    raise atlas.Unavailable(
                        f"the nodes did not share out the shards in {SETTLE_SECONDS} seconds"
                    )
                time.sleep(0.1)


def _publish(nodes: list[NodeProcess]) -> None:
    _heading(f"Publishing a catalogue of grid services through {nodes[0].name}, with a secret")
    with atlas.connect(nodes[0].url, secret=OWNER) as store:
        published = store.publish(_catalogue())
    held = []
    for node in nodes:
        with atlas.connect(node.url) as store:
            held.append([node.name, f"{store.status()['entries']:,}"])
    _show(
        f"{counted(published.statements, 'statement')}, each under its subject, its predicate and its object",
        table(["node", "index entries"], held),
    )


def _query(nodes: list[NodeProcess]) -> None:
    _heading(f"Asking {nodes[-1].name} for a join with a range, in RQL; subclasses count as web services")
    with atlas.connect(nodes[-1].url) as store:
        _show(QUERY, answer_lines(store.query(QUERY)))
        for algorithm, how in (("qc", "one chain"), ("sbv", "rows spread by their values")):
            _heading(f"The same by {algorithm.upper()}: {how}")
            report = store.explain(QUERY, algorithm=algorithm)
            steps = [
                [
                    _IRI.sub(r"\1", step["pattern"]),
                    step["route"],
                    " ".join(n.name[-1] for n in nodes if any(id.startswith(n.id) for id in step["nodes"])),
                    str(step["rows"]),
                ]
                for step in report["steps"]
            ]
            rows = counted(len(store.query(QUERY, algorithm=algorithm)), "row")
            _show(table(["pattern", "route", "nodes", "rows"], steps), f"{rows} by {traffic(report)}")


def _update(nodes: list[NodeProcess]) -> None:
    _heading(f"Updating through {nodes[1].name}, in RUL")
    _show(UPDATE + "\n")
    for secret, whose in ((STRANGER, "a wrong secret"), (OWNER, "the publisher's secret")):
        with atlas.connect(nodes[1].url, secret=secret) as store:
            try:
                done = store.update(UPDATE)
                _show(f"With {whose}: {done.removed} removed, {done.inserted} inserted")
            except atlas.Forbidden as error:
                _show(f"With {whose}: refused ({error.status}): {error}")


def _survive(nodes: list[NodeProcess]) -> None:
    _heading(f"Killing {nodes[0].name}, which founded the network, and asking again")
    nodes[0].process.kill()
    with atlas.connect(node.url for node in nodes) as store:
        _show(answer_lines(store.query(QUERY)))
