"""The `jaxhiv` program: every module of `jaxhiv.cli.commands` is a command."""

import importlib
import importlib.metadata
import pkgutil
from typing import Annotated

import typer

from jaxhiv.cli import commands
from jaxhiv.cli.frame import framed

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxhiv {importlib.metadata.version('jaxhiv')}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Estimate HIV epidemics from surveillance and cohort data."""


for _found in pkgutil.iter_modules(commands.__path__):
    _module = importlib.import_module(f"{commands.__name__}.{_found.name}")
    app.command(_found.name)(framed(_module.command))


def main() -> None:
    """Run the command line."""
    app(prog_name="jaxhiv")
