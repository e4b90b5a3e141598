"""Compiling later programs on a second core, while the main thread waits for its own.

Tracing holds Python's global lock, and compiling does not. So the second thread can wait until
the main thread has traced its next program, which it would otherwise delay.
"""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

Work = Callable[[], object]
# From a model that is about to be fitted and its data, to the work that will follow the fit.
Planner = Callable[[Any, Any], Work | None]

_waiting: list[threading.Event] = []
_planners: list[Planner] = []


@contextmanager
def planned_by(planner: Planner) -> Iterator[None]:
    """Within this context, the first fit asks `planner` what to compile meanwhile."""
    _planners.append(planner)
    try:
        yield
    finally:
        _planners.clear()


def work_after_fit(model: Any, data: Any) -> Work:
    """What the planner expects to follow this fit. Later fits find that compiled already."""
    try:
        planner = _planners.pop()
    except IndexError:
        return _nothing
    return planner(model, data) or _nothing


def during_fit(model: Any, data: Any) -> AbstractContextManager[None]:
    """The context in which a fit runs, so that what follows it is compiled meanwhile."""
    work = work_after_fit(model, data)
    return nullcontext() if work is _nothing else precompiling(work)


def _nothing() -> None:
    """No work."""


@contextmanager
def precompiling(work: Work, *, after_tracing: bool = False) -> Iterator[None]:
    """Do `work` on another thread within this context, for the code that it leaves compiled.

    Its outcome is dropped, since a real fault shows again when the main thread does that work.
    """
    may_start = threading.Event()
    _waiting.append(may_start)
    if not after_tracing:
        may_start.set()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(lambda: may_start.wait() and work())
        try:
            yield
        finally:
            may_start.set()
            _waiting.remove(may_start)


def tracing_is_over() -> None:
    """Called before a program is compiled or loaded."""
    for may_start in tuple(_waiting):
        may_start.set()
