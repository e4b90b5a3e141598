"""What makes an analysis a public function, with its declared options as keywords."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from jaxhiv.io.command_inputs import Reader, read_inputs
from jaxhiv.io.inputs import records_inputs
from jaxhiv.options.common import Command, ReadingOptions, SizeLimits
from jaxhiv.options.declaring import takes
from jaxhiv.result import Result

Keywords = ParamSpec("Keywords")
Args = TypeVar("Args", bound=Command)


def command(
    options: Callable[Keywords, Args],
) -> Callable[[Callable[[Args], Result]], Callable[Keywords, Result]]:
    """An analysis reads its inputs with the defaults. Under other options they are read for it."""

    def decorate(analysis: Callable[[Args], Result]) -> Callable[Keywords, Result]:
        @functools.wraps(analysis)
        def run(args: Args) -> Result:
            groups = (group for group in (ReadingOptions, SizeLimits) if isinstance(args, group))
            if any(map(args.given, groups)):
                args = read_inputs(args, Reader(args))
            return analysis(args)

        return takes(options)(records_inputs(run))

    return decorate
