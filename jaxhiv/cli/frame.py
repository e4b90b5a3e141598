"""How every command runs: its input is read, its function called, and its result delivered."""

import inspect
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

import jaxhiv
from jaxhiv import runtime
from jaxhiv.cli.delivery import deliver
from jaxhiv.cli.display import tell, warnings_as_lines, working
from jaxhiv.cli.draws_file import check_draws_file
from jaxhiv.cli.output_names import output_names
from jaxhiv.cli.parameters import typed_keywords, typer_parameters
from jaxhiv.errors import InputError
from jaxhiv.io.command_inputs import Reader, read_inputs
from jaxhiv.io.inputs import records_inputs
from jaxhiv.io.output.folder import reserving
from jaxhiv.options import CheckOptions, SweepOptions, forms
from jaxhiv.options.common import Command, IntervalOptions
from jaxhiv.options.declaring import Options, option

if TYPE_CHECKING:
    from jaxhiv.result import Result

BAD_INPUT, NO_OPTIMUM = 2, 3


@dataclass(frozen=True)
class Output(Options):
    """Where the work runs and the result goes. Only the command line has these options."""

    json: bool = option(False, forms.FLAG, "Print the result document in place of the summary.")
    out: Path | None = option(
        None, forms.FILE, "Write report.html, result.json, tables and figures.", metavar="DIR"
    )
    device: str = option(
        "auto", forms.TEXT, "auto, cpu or gpu. With auto, only long jobs use a GPU."
    )
    arviz: Path | None = option(
        None,
        forms.FILE,
        "Write the posterior draws for ArviZ.",
        metavar="FILE.nc",
        panel="Uncertainty",
    )


def typer_command(kind: type[Command]) -> Callable[..., None]:
    """The function that Typer runs for a command."""
    has_intervals = issubclass(kind, IntervalOptions)
    for_output = [each for each in Output.declared() if has_intervals or each.name != "arviz"]

    def run(**typed: Any) -> None:
        try:
            output = Output(**typed_keywords(for_output, typed))
            keywords = typed_keywords(kind.declared(), typed) | dict(kind.on_command_line)
            if kind is SweepOptions:
                keywords["out"] = output.out
            result = _run(kind(**keywords), output)
        except InputError as error:
            raise refusal(error) from None
        if not result.converged:
            tell(f"Error: {result.reason}")
            raise typer.Exit(NO_OPTIMUM)

    parameters = typer_parameters([*kind.declared(), *for_output])
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in parameters}
    run.__doc__ = inspect.cleandoc(kind.__doc__ or "").partition("\n\n")[0]
    return run


def refusal(error: InputError) -> typer.Exit:
    """Tell the user what is wrong with the input, and give the exit that follows."""
    tell(f"Error: {error}")
    return typer.Exit(BAD_INPUT)


def _run(args: Command, output: Output) -> "Result":
    folder = None if output.out is None else output.out.expanduser()
    paths = [v for name, v in vars(args).items() if isinstance(v, Path) and name != "out"]
    read = Reader(args)
    runtime.request_device(output.device)
    try:
        with warnings_as_lines():
            with (
                reserving(folder, output_names(args.name), paths) if folder else nullcontext(),
                working("Working"),
            ):
                _check_export(args, output.arviz)
                result = records_inputs(_analyse)(args, read)
            deliver(result, output.json, folder, output.arviz)
    except InputError:
        for warning in (warning for table in read.tables for warning in table.warnings):
            tell(f"Warning: {warning}")
        raise
    except KeyboardInterrupt:
        if isinstance(args, SweepOptions) and folder:
            tell("Stopped. The same command resumes from the finished parts.")
        raise
    return result


def _check_export(args: Command, draws_file: Path | None) -> None:
    """Refuse an export that would fail only after the sampling."""
    if draws_file is None:
        return
    if not isinstance(args, IntervalOptions) or not args.may_sample:
        raise InputError("--arviz writes posterior draws. Add --uncertainty nuts.")
    check_draws_file(draws_file)


def _analyse(args: Command, read: Reader) -> "Result":
    args = read_inputs(args, read)
    # Checking a table needs no JAX.
    if isinstance(args, CheckOptions) and not isinstance(args.source, Path):
        return jaxhiv.check(args.source)
    runtime.configure()

    from jaxhiv import startup

    with startup.tuned_for(args):
        return getattr(jaxhiv, args.name)(**vars(args))
