"""The `jaxhiv` program: a command for each class of `jaxhiv.options`, and `example`."""

import atexit
import gc
import importlib.metadata
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from jaxhiv import runtime
from jaxhiv.cli.example import example
from jaxhiv.cli.frame import typer_command
from jaxhiv.options import COMMANDS
from jaxhiv.options.common import GETTING_STARTED


class _PlainHelpFlag:
    """Typer would show --help as taking a value."""

    def get_help_option(self, context: Any) -> Any:
        if option := super().get_help_option(context):  # type: ignore[misc]
            option.metavar = ""
        return option


class _Group(_PlainHelpFlag, TyperGroup):
    pass


class _Command(_PlainHelpFlag, TyperCommand):
    pass


app = typer.Typer(
    cls=_Group,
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
        typer.Option(
            "--version", callback=_show_version, is_eager=True, metavar="", help="Show the version."
        ),
    ] = False,
) -> None:
    """Estimate HIV epidemics from surveillance and cohort data."""


app.command(cls=_Command, rich_help_panel=GETTING_STARTED)(example)
for _name, _options in COMMANDS.items():
    app.command(_name, cls=_Command, rich_help_panel=_options.heading)(typer_command(_options))


def main() -> None:
    """Run the command line."""
    # Imports and tracing make many lasting objects, which the collector would search in vain,
    # again and again and once more at exit.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    runtime.start_command()
    app(prog_name="jaxhiv")
