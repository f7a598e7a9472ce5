"""The `atlas` command, on click. Each module has a command or a few related ones.

Client commands send the SDK's requests (`atlas/client`) through the transport that `connection.py` opens.

Invariant: a module imports anything heavy only inside the command that needs it, so `atlas --help` is quick.
Start reading at `queries.py`.
"""

from __future__ import annotations

import io
import os
import sys

import click

from atlas.cli.checks import consistency, installed_shapes, validate, why
from atlas.cli.cluster import cluster
from atlas.cli.demo import demo
from atlas.cli.graphs import export, graphs
from atlas.cli.node import keygen, node
from atlas.cli.operation import cancel, compact, dump, evict, leave, recover, restore, running_queries, verify
from atlas.cli.paths import paths
from atlas.cli.publish import publish
from atlas.cli.queries import query, update, watch
from atlas.cli.search import search
from atlas.cli.shell import shell
from atlas.cli.sources import sources
from atlas.cli.status import status
from atlas.cli.terminal import describe
from atlas.errors import AtlasError

_COMMANDS = [
    *(demo, node, cluster, keygen),
    *(publish, query, update, watch, shell, search, graphs, export, paths, sources),
    *(validate, installed_shapes, consistency, why),
    *(status, running_queries, cancel, leave, evict, recover, dump, restore, compact, verify),
]


@click.group(commands=_COMMANDS, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="atlas-rdf")
def atlas() -> None:
    """An RDF database with no master. Try `atlas demo`."""


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # data may be beyond the terminal's encoding
    try:
        atlas(prog_name="atlas")
    except AtlasError as error:
        sys.exit(f"atlas: {describe(error)}")
    except OSError as error:
        place = f"{os.fsdecode(error.filename)}: " if error.filename else ""
        sys.exit(f"atlas: {describe(AtlasError(place + (error.strerror or str(error))))}")
