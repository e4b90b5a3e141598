"""Default limits on the size of input. Quick to import, so that `--help` can show them."""

from jaxhiv.errors import InputError

MEGABYTE = 1_000_000
MAX_FILE_MB = 1_000.0
MAX_UNPACKED_MB = 100.0
MAX_ROWS = 10_000_000
MAX_GROUPS = 200
MAX_STEPS = 5_000
MAX_STATES = 50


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
