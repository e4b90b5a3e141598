"""What every command shares: its common options, its output and its exit code.

A command is a function that returns a `Result`. A parameter whose type is a dataclass stands for
that class's fields, so that groups of options are declared once.
"""

import dataclasses
import functools
import inspect
import typing
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxhiv import runtime
from jaxhiv.cli.delivery import deliver
from jaxhiv.cli.display import tell, warnings_as_lines, working
from jaxhiv.cli.draws_file import check_draws_file
from jaxhiv.cli.output_names import output_names
from jaxhiv.errors import InputError
from jaxhiv.io.inputs import records_inputs
from jaxhiv.io.output.folder import reserving

if TYPE_CHECKING:
    from jaxhiv.result import Result

BAD_INPUT, NO_OPTIMUM = 2, 3
_PANEL = "Uncertainty"
# With these, compiling takes longer than running.
_BRIEF_COMMANDS = ("backcalc", "delays", "incubation", "stages", "treatment")
_BRIEF_METHODS = (None, "none", "wald", "profile", "bootstrap")


@dataclasses.dataclass(frozen=True)
class Output:
    """Where the work runs and the result goes. Every command has these, asked for or not."""

    json: Annotated[
        bool, typer.Option("--json", help="Print the result document in place of the summary.")
    ] = False
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Write report.html, result.json, tables and figures."),
    ] = None
    device: Annotated[
        str,
        typer.Option(metavar="auto|cpu|gpu", help="Where to work; auto uses a GPU for long jobs."),
    ] = "auto"


@dataclasses.dataclass(frozen=True)
class IntervalOptions:
    """The options on uncertainty. Those not given take the defaults of the analysis."""

    uncertainty: Annotated[
        str | None,
        typer.Option(
            metavar="METHOD",
            help="none, wald, profile, bootstrap, nuts, svi or importance.",
            rich_help_panel=_PANEL,
        ),
    ] = None
    level: Annotated[float, typer.Option(help="Level of intervals.", rich_help_panel=_PANEL)] = 0.95
    draws: Annotated[
        int | None,
        typer.Option(
            help="Number of draws or replicates; for nuts, in each chain.", rich_help_panel=_PANEL
        ),
    ] = None
    seed: Annotated[int, typer.Option(help="Seed of the draws.", rich_help_panel=_PANEL)] = 0
    priors: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE.toml", help="Priors that replace the defaults.", rich_help_panel=_PANEL
        ),
    ] = None
    arviz: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE.nc", help="Write the posterior draws for ArviZ.", rich_help_panel=_PANEL
        ),
    ] = None

    def given(self) -> dict[str, Any]:
        """Keyword arguments for the analysis."""
        options = vars(self) | {"arviz": None}
        return {name: value for name, value in options.items() if value is not None}

    def check_export(self) -> None:
        """Refuse an export that would fail only after the sampling."""
        if self.arviz is None:
            return
        if self.uncertainty not in ("nuts", "svi", "importance"):
            raise InputError("--arviz writes posterior draws. Add --uncertainty nuts.")
        check_draws_file(self.arviz)


def framed(command: Callable[..., "Result | None"]) -> Callable[..., None]:
    """The function that Typer runs for a command. One that returns None prints for itself."""
    signature = inspect.signature(command)
    groups: dict[str, Any] = {
        name: found.annotation
        for name, found in signature.parameters.items()
        if dataclasses.is_dataclass(found.annotation)
    }
    if signature.return_annotation is not None:
        groups = {"output": Output} | groups

    @functools.wraps(command)
    def run(**options: Any) -> None:
        built = {
            name: group(**{f.name: options.pop(f.name) for f in dataclasses.fields(group)})
            for name, group in groups.items()
        }
        options |= {name: built[name] for name in built if name in signature.parameters}
        output, intervals = built.get("output", Output()), built.get("intervals", IntervalOptions())
        folder = None if output.out is None else output.out.expanduser()
        name = command.__module__.rpartition(".")[2]
        names = output_names(name)
        if name in _BRIEF_COMMANDS and intervals.uncertainty in _BRIEF_METHODS:
            runtime.expect_brief_work()
        paths = [value for value in options.values() if isinstance(value, Path)]
        try:
            runtime.request_device(output.device)
            with warnings_as_lines():
                with (
                    nullcontext() if folder is None else reserving(folder, names, paths),
                    working("Working") if "output" in built else nullcontext(),
                ):
                    intervals.check_export()
                    result = records_inputs(command)(**options)
                if result is not None:
                    deliver(result, output.json, folder, intervals.arviz)
        except InputError as error:
            for table in built["reading"].tables if "reading" in built else ():
                for warning in table.warnings:
                    tell(f"Warning: {warning}")
            tell(f"Error: {error}")
            raise typer.Exit(BAD_INPUT) from None
        if result is not None and not result.converged:
            tell(f"Error: {result.reason}")
            raise typer.Exit(NO_OPTIMUM)

    parameters = [found for name, found in signature.parameters.items() if name not in groups]
    for group in groups.values():
        types = typing.get_type_hints(group, include_extras=True)
        parameters += [
            inspect.Parameter(
                f.name, inspect.Parameter.KEYWORD_ONLY, default=f.default, annotation=types[f.name]
            )
            for f in dataclasses.fields(group)
        ]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {found.name: found.annotation for found in parameters}
    return run
