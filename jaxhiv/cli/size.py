"""The options that raise the limits on a model's size."""

from dataclasses import dataclass
from typing import Annotated

import typer

from jaxhiv.io.limits import MAX_GROUPS, MAX_STEPS


@dataclass(frozen=True)
class Size:
    """The largest model that is accepted."""

    max_groups: Annotated[
        int, typer.Option(metavar="N", help="Refuse more groups.", rich_help_panel="Limits")
    ] = MAX_GROUPS
    max_steps: Annotated[
        int, typer.Option(metavar="N", help="Refuse more time steps.", rich_help_panel="Limits")
    ] = MAX_STEPS
