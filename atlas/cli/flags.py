"""What the commands' options are made from."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

F = TypeVar("F", bound=Callable[..., Any])

FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
FOLDER = click.Path(file_okay=False, path_type=Path)


AT = click.option(
    "--at", metavar="VERSION|TIME", help="Read an earlier version, or the one at a time in ISO 8601."
)


class Repeatable(click.Option):
    """An option that can be given several times.

    In its environment variable, commas or spaces part the values.
    """

    def value_from_envvar(self, ctx: click.Context) -> list[str] | None:
        return (self.resolve_envvar_value(ctx) or "").replace(",", " ").split() or None


def flag(name: str, help: str, **how: Any) -> Callable[[F], F]:
    """An option that can also be set by its ATLAS_ variable."""
    variable = "ATLAS_" + name.removeprefix("--").replace("-", "_").upper()
    kind = Repeatable if how.get("multiple") else click.Option
    return click.option(name, help=help, envvar=variable, cls=kind, **how)


def together(*options: Callable[[F], F]) -> Callable[[F], F]:
    def decorate(command: F) -> F:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate
