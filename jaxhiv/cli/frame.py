"""What every command shares: its common options, its output and its exit code.

A command is a function that returns a `Result`. A parameter whose type is a dataclass stands for
that class's fields, so that groups of options are declared once.
"""

import dataclasses
import functools
import inspect
import shutil
import sys
import typing
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxhiv.cli.display import outliving_reader, tell, warnings_as_lines, working
from jaxhiv.errors import InputError
from jaxhiv.io.inputs import records_inputs
from jaxhiv.io.output import check_writable

if TYPE_CHECKING:
    from jaxhiv.result import Result

BAD_INPUT, NO_OPTIMUM = 2, 3
_PANEL = "Uncertainty"


@dataclasses.dataclass(frozen=True)
class Output:
    """Where the result goes. Every command has these options, whether or not it asks for them."""

    json: Annotated[
        bool, typer.Option("--json", help="Print the result document in place of the summary.")
    ] = False
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Write result.json, tables, figures and report.html."),
    ] = None


@dataclasses.dataclass(frozen=True)
class Intervals:
    """The options on uncertainty. Those not given take the defaults of the analysis."""

    uncertainty: Annotated[
        str | None,
        typer.Option(
            metavar="METHOD",
            help="none, wald, profile, bootstrap, nuts or svi.",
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
        if self.uncertainty not in ("nuts", "svi"):
            raise InputError("--arviz writes posterior draws. Add --uncertainty nuts.")
        if self.arviz.suffix != ".nc" or self.arviz.is_dir() or not self.arviz.parent.is_dir():
            raise InputError(f"--arviz is {self.arviz}. Name a .nc file in a folder that exists.")
        from jaxhiv.inference.bayes.posterior import require_arviz

        require_arviz()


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
        output, intervals = built.get("output", Output()), built.get("intervals", Intervals())
        try:
            if output.out is not None:
                paths = [value for value in options.values() if isinstance(value, str | Path)]
                check_writable(output.out, paths)
            with warnings_as_lines():
                with working("Working") if "output" in built else nullcontext():
                    intervals.check_export()
                    result = records_inputs(command)(**options)
                if result is not None:
                    _deliver(result, output, intervals.arviz)
        except InputError as error:
            for table in built["reading"].tables if "reading" in built else ():
                for warning in table.warnings:
                    tell(f"Warning: {warning}")
            tell(f"Error: {error}")
            raise typer.Exit(BAD_INPUT) from None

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


def _deliver(result: "Result", output: Output, draws_file: Path | None) -> None:
    _print(result.to_json() if output.json else _summary(result))
    for warning in result.warnings:
        tell(f"Warning: {warning}")
    if output.out is not None:
        with working("Writing the report"):
            folder = result.save(output.out)
        tell(f"Wrote {folder / 'report.html'}, with its tables and figures beside it.")
    if draws_file is not None and result.posterior is not None:
        result.posterior.to_netcdf(draws_file)
        tell(f"Wrote the posterior draws to {draws_file}.")
    if not result.converged:
        tell(f"Error: {result.reason}")
        raise typer.Exit(NO_OPTIMUM)


def _summary(result: "Result") -> str:
    from jaxhiv.report.terminal import summary

    if not sys.stdout.isatty():
        return summary(result, 110)
    width = max(shutil.get_terminal_size().columns, 40)
    return summary(result, width, lambda text: typer.style(text, bold=True))


def _print(text: str) -> None:
    """A narrow encoding must not lose the result."""
    encoding = sys.stdout.encoding or "utf-8"
    with outliving_reader(sys.stdout):
        typer.echo(text.encode(encoding, "backslashreplace").decode(encoding))
