"""Compiling later programs on a second core, while the main thread waits for its own.

Tracing holds Python's global lock, and compiling does not. So the second thread starts only once
the main thread has traced its next program, which it would otherwise delay.
"""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

_waiting: list[threading.Event] = []


@contextmanager
def in_background(work: Callable[[], object], *, after_tracing: bool) -> Iterator[None]:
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
