"""What a Dask worker runs. It loads JAX only when asked to, as the scheduler imports it too."""

import functools
import importlib.metadata
import pickle
import signal
import threading
import warnings
from typing import TYPE_CHECKING

from jaxhiv import runtime
from jaxhiv.errors import InputError

if TYPE_CHECKING:
    from jaxhiv.sweeps.job import Job, Part

# A part takes all of a worker's devices, however many threads Dask gives it.
_ONE_AT_A_TIME = threading.Lock()


def dask_setup(worker: object) -> None:
    """Dask calls this in local workers. Ctrl-C reaches them too, but the command stops them."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def evaluate(pickled_job: bytes, start: int, stop: int, version: str) -> "Part":
    """One part, on as many cores as the worker has threads, or on its GPUs."""
    with _ONE_AT_A_TIME:
        job = _job(pickled_job, version)
        return job.part(range(start, stop), later=job.design.count - stop)


# Keeping the job keeps its compiled code: a copy's functions would not compare equal to its own.
@functools.lru_cache(maxsize=4)
def _job(pickled_job: bytes, version: str) -> "Job":
    from distributed import get_worker

    installed = importlib.metadata.version("jaxhiv")
    if installed != version:
        raise InputError(
            f"A worker has jaxhiv {installed}, and this run has {version}. Install the same on "
            "both."
        )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "JAX has already started")
        runtime.configure(devices=min(get_worker().state.nthreads, runtime.usable_cores()))
    from jaxhiv.programs import placement

    placement.defer_gpu()
    job = pickle.loads(pickled_job)
    placement.choose(job.device)
    return job
