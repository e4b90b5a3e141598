"""Limits on the size of a sweep. Each is checked before the memory that it guards is taken."""

from jaxhiv.errors import InputError
from jaxhiv.runtime import usable_cores

# The length of a Sobol sequence of 30 bits.
MAX_DRAWS = 2**30
MAX_GRID_POINTS = 1_000_000
# Tables under `vary`, and the columns that they draw. A sensitivity analysis needs two Sobol
# dimensions for each column, and SciPy has 21,201.
MAX_VARIED = 1_000
MAX_DRAWN_COLUMNS = 10_000
MAX_OUTPUT_COLUMNS = 100_000
# The elements of an array from which single outputs are picked. Each gets a label.
MAX_ARRAY_ELEMENTS = 1_000_000
MAX_NUMBERS_PER_PART = 2**25
MAX_PARTS = 2**20
# Local workers that are allowed even on a machine with fewer cores.
_WORKERS_ON_ANY_MACHINE = 8


def check_draws(draws: int) -> None:
    """Refuse a number of draws that no design can give."""
    if not 0 < draws <= MAX_DRAWS:
        raise InputError(
            f"The sweep has {draws:,} draws. Give from 1 to {MAX_DRAWS:,}, with --draws."
        )


def check_parts(draws: int, part_size: int, columns: int) -> None:
    """Refuse parts that are too large to hold, or too many to list."""
    largest_part = MAX_NUMBERS_PER_PART // columns
    if part_size > largest_part:
        raise InputError(
            f"--chunk: a part of {part_size:,} draws and {columns:,} columns is above the limit of "
            f"{MAX_NUMBERS_PER_PART:,} numbers. Give --chunk {largest_part} or less."
        )
    if draws > MAX_PARTS * part_size:
        raise InputError(
            f"{draws:,} draws in parts of {part_size:,} are above the limit of {MAX_PARTS:,} "
            "parts. Give a larger --chunk, or fewer --draws or --outputs."
        )


def check_workers(workers: int) -> None:
    """Each local worker is a process with its own copy of JAX, so spare ones only take memory."""
    if workers < 1:
        raise InputError(f"--workers is {workers}. Give a whole number of 1 or more.")
    most = max(usable_cores(), _WORKERS_ON_ANY_MACHINE)
    if workers > most:
        raise InputError(
            f"--workers is {workers:,}, above the limit of {most} on this machine. Give fewer, or "
            "join a cluster of several machines with --scheduler."
        )
