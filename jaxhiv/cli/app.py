"""The `jaxhiv` program: every module of `jaxhiv.cli.commands` is a command."""

import atexit
import gc
import importlib
import importlib.metadata
import pkgutil
from typing import Annotated

import typer

from jaxhiv import runtime
from jaxhiv.cli import commands
from jaxhiv.cli.frame import framed

# The headings of --help, in order. A command that is not listed comes last.
_PANELS = {
    "Getting started": ("example", "check"),
    "Infections, from surveillance counts": ("cd4", "backcalc", "delays"),
    "Incubation and infectivity, from cohorts": (
        "incubation",
        "stages",
        "ages",
        "partners",
        "treatment",
    ),
    "Transmission and projection": ("calibrate", "simulate"),
    "Across models": ("joint", "sweep", "sensitivity"),
}

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["--help", "-h"]},
)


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


def _add_commands() -> None:
    found = {module.name for module in pkgutil.iter_modules(commands.__path__)}
    panels = {name: panel for panel, names in _PANELS.items() for name in names if name in found}
    for name in [*panels, *sorted(found - panels.keys())]:
        module = importlib.import_module(f"{commands.__name__}.{name}")
        app.command(name, rich_help_panel=panels.get(name))(framed(module.command))


_add_commands()


def main() -> None:
    """Run the command line."""
    # Imports and tracing make many lasting objects, which the collector would search in vain,
    # again and again and once more at exit.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    runtime.start_command()
    app(prog_name="jaxhiv")
