"""The result on standard output; progress and warnings on standard error."""

import errno
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TextIO

import typer

from jaxhiv import progress
from jaxhiv.errors import InputError
from jaxhiv.report.wording import printable

# A reader such as `head` has stopped. Windows says so with EINVAL.
_CLOSED_PIPE = (errno.EPIPE, errno.EINVAL)


def show(text: str) -> None:
    """Text on standard output, however narrow its encoding."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    try:
        typer.echo(text.encode(encoding, "backslashreplace").decode(encoding))
    except OSError as error:
        _discard(sys.stdout)
        if error.errno not in _CLOSED_PIPE:
            raise InputError(
                f"Could not write to standard output: {error.strerror or error}. Make room, or "
                "send it elsewhere."
            ) from error


def tell(message: str) -> None:
    """A line on standard error, if that can be written."""
    try:
        if sys.stderr is not None:
            print(printable(message), file=sys.stderr)
    except OSError:
        _discard(sys.stderr)


def _discard(stream: TextIO) -> None:
    """Send the rest of a stream nowhere, or Python would fail on it again at exit."""
    with suppress(OSError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


@contextmanager
def warnings_as_lines() -> Iterator[None]:
    """Show Python's warnings without their source lines."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: tell(f"Warning: {message}")
        yield


@contextmanager
def working(activity: str) -> Iterator[None]:
    """On a terminal, show `activity` with a clock, and each task that is started within it."""
    if sys.stderr is None or not sys.stderr.isatty():
        yield
        return
    from rich import progress as bars
    from rich.console import Console

    bar = bars.Progress(
        bars.SpinnerColumn(),
        bars.TextColumn("{task.description}", markup=False),
        bars.TimeElapsedColumn(),
        bars.TaskProgressColumn("{task.completed:,.0f} of {task.total:,.0f}"),
        bars.TimeRemainingColumn(),
        console=Console(stderr=True),
        refresh_per_second=4,
        transient=True,
        redirect_stdout=False,
    )

    @contextmanager
    def display(description: str, total: int | None) -> Iterator[progress.Advance]:
        task = bar.add_task(printable(description), total=total)
        try:
            yield lambda done: bar.advance(task, done)
        finally:
            bar.remove_task(task)

    with bar, progress.shown_by(display), display(activity, None):
        yield
