"""The settings of XLA's CPU compiler that suit short vector loops. Needs no JAX.

By default LLVM unrolls a loop of 32 or fewer elements into scalar code before it can vectorise it,
and uses vectors of at most 256 bits. These can only be changed for the whole process.
"""

import importlib.metadata
import os

_NO_UNROLLING = "xla_cpu_disable_loop_unrolling"
_FLAGS = {"--xla_backend_extra_options": _NO_UNROLLING, "--xla_cpu_prefer_vector_width": "512"}
# XLA aborts on a flag that it has dropped, so only releases that are known to have them get them.
_RELEASES = ("0.10.", "0.11.", "0.12.")
# One number of every lane. With fewer, the overhead of a step's many short loops shows.
_LANE_BYTES = 128
_LANES_IF_UNROLLED = 64


def prefer_short_vector_loops() -> None:
    """Add the flags that the user has not set. Call it before JAX starts its backend."""
    user_flags = os.environ.get("XLA_FLAGS", "").strip()
    # XLA takes anything but flags for the name of a file, and aborts if it cannot open that.
    names_a_file = user_flags != "" and not user_flags.startswith("-")
    if names_a_file or not importlib.metadata.version("jaxlib").startswith(_RELEASES):
        return
    missing = [f"{flag}={value}" for flag, value in _FLAGS.items() if flag not in user_flags]
    os.environ["XLA_FLAGS"] = " ".join([user_flags, *missing]).strip()


def short_loops_are_vectorised() -> bool:
    return _NO_UNROLLING in os.environ.get("XLA_FLAGS", "")


def cpu_lanes(itemsize: int) -> int:
    """The draws that a loop takes at once on a CPU: a few vectors keep a step in the cache."""
    return _LANE_BYTES // itemsize if short_loops_are_vectorised() else _LANES_IF_UNROLLED
