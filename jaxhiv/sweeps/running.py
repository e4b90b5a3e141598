"""Running a job, here or on a cluster, and filling a store from wherever an earlier run stopped."""

import dataclasses
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager

import numpy as np

from jaxhiv import progress
from jaxhiv.errors import InputError
from jaxhiv.sweeps.identity import describe, refuse_another_sweep
from jaxhiv.sweeps.job import Job, Part
from jaxhiv.sweeps.limits import check_workers
from jaxhiv.sweeps.store import Store

_DRAWS_COMPARED = 4096


@dataclasses.dataclass(frozen=True)
class Place:
    """Where draws are evaluated: on new local `workers`, through a `scheduler`, or else here."""

    workers: int | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if self.workers is not None and self.scheduler is not None:
            raise InputError("Give --workers to start a cluster or --scheduler to join one.")
        if self.workers is not None:
            check_workers(self.workers)

    @property
    def is_here(self) -> bool:
        return self.workers is None and self.scheduler is None


@contextmanager
def evaluating(job: Job, gaps: Sequence[range], place: Place) -> Iterator[Iterator[Part]]:
    """The parts that cover `gaps`, as they finish, with a progress bar."""
    missing = sum(map(len, gaps))
    with progress.task("Sweeping", job.design.count) as advance:
        advance(job.design.count - missing)
        if place.is_here or not gaps:
            yield job.parts(job.split(gaps), advance, missing)
            return
        from jaxhiv.sweeps import cluster

        with (
            cluster.connected(place.workers, place.scheduler) as client,
            closing(cluster.parts(client, job, job.split(gaps), advance)) as parts,
        ):
            yield parts


def complete(job: Job, store: Store, place: Place) -> int:
    """Work out the draws that the store lacks, and return how many it already had."""
    description = describe(job)
    with progress.task("Checking the stored draws"):
        refuse_another_sweep(job, store, description)
    gaps = store.missing(job.design.count)
    store.describe(description)
    with evaluating(job, gaps, place) as parts, ThreadPoolExecutor(1) as writer:
        # One part is written while the next is evaluated.
        writing: Future[None] | None = None
        for part in parts:
            if writing:
                writing.result()
            writing = writer.submit(store.write, part, job.setup)
        if writing:
            writing.result()
    return job.design.count - sum(map(len, gaps))


def float32_error(job: Job, store: Store) -> float:
    """The largest relative error in the first stored draws, against float64.

    An output near 0 is measured against its median size. Failing in float32 alone counts as 1.
    """
    draws, path = next(iter(store.parts().items()))
    exact = dataclasses.replace(job, precision="float64").part(draws[:_DRAWS_COMPARED]).results
    stored = store.read(draws, path, job.setup.outputs).slice(0, exact.shape[1])
    usable = np.isfinite(exact).all(axis=0)
    if not usable.any():
        return 0.0
    exact, single = exact[:, usable], np.array(stored.columns)[:, usable]
    sizes = np.maximum(abs(exact), np.median(abs(exact), axis=1, keepdims=True))
    errors = abs(single - exact) / np.where(sizes > 0, sizes, 1)
    return float(np.nan_to_num(errors, nan=1.0, posinf=1.0).max())
