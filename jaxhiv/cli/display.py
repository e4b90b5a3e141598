"""Progress and warnings on standard error."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO

from jaxhiv import progress
from jaxhiv.report.wording import printable


def tell(message: str) -> None:
    """A line on standard error."""
    with outliving_reader(sys.stderr):
        print(printable(message), file=sys.stderr)


@contextmanager
def outliving_reader(stream: TextIO) -> Iterator[None]:
    """A reader that stops early, like `head`, must not keep the result from being saved."""
    try:
        yield
    except BrokenPipeError:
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
    if not sys.stderr.isatty():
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
