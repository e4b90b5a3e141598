"""How a command shortens its first run. The analyses know nothing of this, and no result changes.

A first run spends most of its time compiling. So programs that will run only briefly are left
unoptimised (`effort.py`), and those that follow the fit are compiled during it (`precompile.py`).
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from jaxhiv import programs
from jaxhiv.options.common import Command
from jaxhiv.programs import background
from jaxhiv.startup import effort
from jaxhiv.startup.precompile import PRECOMPILERS


@contextmanager
def tuned_for(args: Command) -> Iterator[None]:
    """The context in which a command runs, once its inputs have been read."""

    def plan(model: Any, data: Any) -> background.Work | None:
        if effort.turns_out_long(args, model, data):
            programs.expect_brief_work(False)
        precompile = PRECOMPILERS.get(args.name)
        if precompile is None or not programs.is_keeping():
            return None
        return partial(precompile, args, model, data)

    programs.expect_brief_work(effort.seems_brief(args))
    try:
        with background.planned_by(plan):
            yield
    finally:
        programs.expect_brief_work(False)
