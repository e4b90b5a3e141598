"""Refusing a model that is too large, before memory is spent on it."""

from jaxhiv.errors import InputError
from jaxhiv.io.limits import MAX_GROUPS, MAX_STEPS


def check_size(
    name: str,
    *,
    groups: int = 0,
    steps: int = 0,
    max_groups: int = MAX_GROUPS,
    max_steps: int = MAX_STEPS,
) -> None:
    """`name` is the file, or the keys in it, that set the size."""
    if groups > max_groups:
        raise InputError(
            f"{name}: {groups:,} groups are more than the limit of {max_groups:,}. Merge some, or "
            "raise it with --max-groups."
        )
    if steps > max_steps:
        raise InputError(
            f"{name}: {steps:,} time steps are more than the limit of {max_steps:,}. Check the "
            "years for a typing error, or raise it with --max-steps."
        )
