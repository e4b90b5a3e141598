"""Evaluating a job's parts on a Dask cluster. Workers send rows back, so no disk is shared."""

import dataclasses
import importlib.metadata
import itertools
import logging
import tempfile
import threading
import uuid
import warnings
from collections.abc import Generator, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from typing import Any

from jaxhiv import progress, runtime
from jaxhiv.errors import InputError, import_extra
from jaxhiv.sweeps import worker
from jaxhiv.sweeps.job import Job, Part

# One part at work and one waiting keep a worker busy, and bound the memory of all.
_PARTS_PER_WORKER = 2
_POLLING_SECONDS = 2
_RESUME = "With --out, the same command resumes from the finished parts."
_LOCAL_SETTINGS = {"distributed.worker.profile.enabled": False}


@contextmanager
def connected(workers: int | None, scheduler: str | None) -> Iterator[Any]:
    """A client of the cluster at `scheduler`, or of a new one of `workers` on loopback."""
    distributed = import_extra("distributed", "cluster", "--workers" if workers else "--scheduler")
    import dask

    with ExitStack() as stack:
        address = scheduler
        if workers is not None:
            stack.enter_context(dask.config.set(_LOCAL_SETTINGS))
            address = stack.enter_context(
                distributed.LocalCluster(
                    n_workers=workers,
                    threads_per_worker=max(1, runtime.usable_cores() // workers),
                    processes=True,
                    host="127.0.0.1",
                    dashboard_address="127.0.0.1:0",
                    scheduler_kwargs={"dashboard": False},
                    # Whoever can reach a cluster can run code on it, and loopback is open to
                    # every user of the machine.
                    security=True,
                    preload=[worker.__name__],
                    memory_limit=0,
                    local_directory=stack.enter_context(tempfile.TemporaryDirectory()),
                    silence_logs=logging.CRITICAL,
                )
            )
        try:
            client = distributed.Client(address, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(
                f"Could not join the scheduler at '{scheduler}': {str(error).rstrip('.')}. Give "
                "the address that `dask scheduler` prints, such as tcp://HOST:8786."
            ) from error
        with client:
            yield client


def parts(
    client: Any, job: Job, ranges: Iterator[range], advance: progress.Advance
) -> Generator[Part, None, None]:
    """The parts as they finish. Dask works out again any that a lost worker held."""
    from distributed import KilledWorker

    try:
        for part in _as_finished(client, job, ranges):
            advance(len(part.draws))
            yield part
    except KilledWorker as error:
        raise InputError(
            "Several workers died on the same part, perhaps for lack of memory. Give them more, "
            f"or give a smaller --chunk. {_RESUME}"
        ) from error
    except (CancelledError, OSError) as error:
        raise InputError(f"The connection to the scheduler was lost. {_RESUME}") from error
    except ImportError as error:
        raise InputError(
            f"The cluster could not load the sweep: {error}. Install jaxhiv, and any module of "
            "yours that it uses, for the scheduler and every worker."
        ) from error


def _as_finished(client: Any, job: Job, ranges: Iterator[range]) -> Iterator[Part]:
    from jaxhiv.sweeps.pickling import dumps

    # This caches the design's Sobol basis, so that it travels with the job. The copy of the job
    # leaves behind the cached arrays that are on this machine's devices.
    job.design.values(range(1))
    job_bytes = dumps(dataclasses.replace(job))
    run_id = uuid.uuid4().hex
    version = importlib.metadata.version("jaxhiv")
    # A task, unlike scattered data, outlives the workers that hold its result.
    pickled = client.submit(bytes, job_bytes, key=f"job-{run_id}")
    running: set[Any] = set()
    part_finished = threading.Event()
    has_warned = False
    while True:
        workers = len(client.nthreads())
        if not workers and not has_warned:
            warnings.warn("The cluster has no workers. Waiting for one to join.", stacklevel=2)
        has_warned = not workers
        free_slots = max(0, _PARTS_PER_WORKER * max(workers, 1) - len(running))
        for draws in itertools.islice(ranges, free_slots):
            task = (worker.evaluate, pickled, draws.start, draws.stop, version)
            future = client.submit(*task, key=(f"part-{run_id}", draws.start))
            future.add_done_callback(lambda _: part_finished.set())
            running.add(future)
        if not running:
            return
        part_finished.wait(_POLLING_SECONDS)
        part_finished.clear()
        for future in [future for future in running if future.done()]:
            running.remove(future)
            yield future.result()
