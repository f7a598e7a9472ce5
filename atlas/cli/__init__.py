"""The `atlas` command. A module here imports anything heavy only inside the command that needs it."""

from __future__ import annotations

import os
import sys

import click

from atlas.cli.node import keygen, node
from atlas.cli.terminal import describe
from atlas.errors import AtlasError


@click.group(commands=[node, keygen], context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="atlas-rdf")
def atlas() -> None:
    """An RDF database with no master. Try `atlas demo`."""


def main() -> None:
    try:
        atlas(prog_name="atlas")
    except AtlasError as error:
        sys.exit(f"atlas: {describe(error)}")
    except OSError as error:
        place = f"{os.fsdecode(error.filename)}: " if error.filename else ""
        sys.exit(f"atlas: {describe(AtlasError(place + (error.strerror or str(error))))}")
