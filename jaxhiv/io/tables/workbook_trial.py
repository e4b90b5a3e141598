"""A trial opening of a workbook in a process of its own, with limited memory.

Calamine allocates the whole rectangle around a sheet's cells. When that is too much, Rust ends the
whole process, and no `except` can catch that.
"""

import subprocess
import sys

from jaxhiv.errors import InputError
from jaxhiv.limits import MEGABYTE

_SECONDS = 120
_TRIAL = """
import contextlib, io, sys
from python_calamine import CalamineWorkbook

with contextlib.suppress(ImportError, ValueError, OSError, OverflowError):  # not on every system
    import resource
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_DATA, (int(float(sys.argv[1])),) * 2)
book = CalamineWorkbook.from_filelike(io.BytesIO(sys.stdin.buffer.read()))
for title in book.sheet_names:
    with contextlib.suppress(BaseException):
        book.get_sheet_by_name(title).merged_cell_ranges
"""


def try_opening(data: bytes, name: str, max_unpacked_mb: float) -> None:
    """Refuse a workbook that would end the process. Other errors are left to the real opening."""
    memory = 10 * len(data) + (200 + 10 * max_unpacked_mb) * MEGABYTE
    command = [sys.executable, "-P", "-c", _TRIAL, str(memory)]
    try:
        trial = subprocess.run(command, input=data, capture_output=True, timeout=_SECONDS)
        if trial.returncode in (0, 1):
            return
    except subprocess.TimeoutExpired:
        pass
    raise InputError(
        f"{name} is damaged, or unpacks to more than the limit allows. Save it again or as CSV, "
        "or raise --max-unpacked-mb."
    )
