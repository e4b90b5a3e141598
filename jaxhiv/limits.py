"""Limits on the size of input. Quick to import, so that `--help` can show them."""

from jaxhiv.errors import InputError

MEGABYTE = 1_000_000

# Defaults, which options raise.
MAX_FILE_MB = 1_000.0
MAX_UNPACKED_MB = 100.0
MAX_ROWS = 10_000_000
MAX_GROUPS = 200
MAX_STEPS = 5_000
MAX_STATES = 50

# Fixed limits, each several times what real files need.
MAX_LINE_MB = 10
MAX_EMPTY_CELLS = 30_000_000
MAX_TOML_MB = 10
MAX_TOML_VALUES = 500_000
MAX_KEY_PARTS = 100
MAX_XML_ITEMS = 2_000_000
MAX_SPECTRUM_ROWS = 1_000_000
MAX_SPECTRUM_CELLS = 30_000_000
MAX_SITE_VALUES = 2_000_000
MAX_SURVEILLANCE_ROWS = 200_000
MAX_REGIONS = 1_000
MAX_REGION_YEARS = 50_000
MAX_YEARS = 300
MAX_EXPANDED_CASES = MAX_ROWS
MAX_STACKED_COPIES = 1_000
MAX_ALTERNATIVES = 50
MAX_DATA_SETS = 100
MAX_INTERVENTIONS = 100
MAX_OBSERVED_SERIES = 200
MAX_DIAGNOSIS_TYPES = 50
MAX_PATHWAYS = 50
MAX_SCHEDULE_POINTS = 1_000
MAX_DURATION_PARTS = 200
MAX_DURATION_STATES = 200
MAX_DURATION_VALUES = 10_000


def check_limit(name: str, size: int, things: str, limit: int, remedy: str) -> None:
    """Refuse a file called `name` that has more `things` than a fixed limit allows."""
    if size > limit:
        raise InputError(f"{name} has {size:,} {things}, above the limit of {limit:,}. {remedy}")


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
