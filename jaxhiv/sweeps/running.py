"""Filling a store with a sweep's draws, from wherever an earlier run stopped."""

import hashlib
import json
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from jaxhiv import progress
from jaxhiv.errors import InputError
from jaxhiv.sweeps.designs import FIXED_SIZE
from jaxhiv.sweeps.job import Job
from jaxhiv.sweeps.store import Store

# Numbers in a part: large enough for Parquet to be efficient, small enough to lose little.
_NUMBERS_PER_PART = 2**21
_ROWS_CHECKED = 16


def complete(job: Job, store: Store, chunk: int | None) -> int:
    """Work out the draws that the store lacks, and return how many it already had."""
    description = _describe(job)
    if (stored := store.description()) is not None and store.parts():
        _refuse_another_sweep(job, store, stored, description)
    store.describe(description)
    width = len(job.outputs) + len(job.design.laws)
    chunk = chunk or 1 << max(12, min(16, (_NUMBERS_PER_PART // width).bit_length() - 1))
    wanted = store.missing(job.design.count, chunk)
    resumed = job.design.count - sum(map(len, wanted))
    with progress.task("Sweeping", job.design.count) as advance, ThreadPoolExecutor(1) as writer:
        advance(resumed)
        writing: Future[None] | None = None
        for draws in wanted:
            rows = job.rows(draws.start, draws.stop, advance)
            if writing:
                writing.result()
            writing = writer.submit(store.write, draws, rows)
        if writing:
            writing.result()
    return resumed


def _describe(job: Job) -> dict[str, Any]:
    design = job.design
    description = {
        "design": design.kind,
        "seed": design.seed,
        "draws": design.count,
        "distributions": [[name, law.family, law.numbers] for name, law in design.laws.items()],
        "outputs": job.outputs,
        "model": {
            name: hashlib.sha256(np.asarray(value).tobytes()).hexdigest()[:16]
            for name, value in job.experiment.model.parameters().items()
        },
    }
    return json.loads(json.dumps(description))


def _refuse_another_sweep(
    job: Job, store: Store, stored: dict[str, Any], wanted: dict[str, Any]
) -> None:
    def refuse(difference: str) -> None:
        raise InputError(
            f"{store.folder} holds a sweep with {difference}, and the two must not be mixed. "
            "Choose another folder with --out, or delete that one."
        )

    for key in ("seed", "design"):
        if stored.get(key) != wanted[key]:
            refuse(f"{key} {stored.get(key)}, not {wanted[key]}")
    for key in ("distributions", "outputs"):
        if stored.get(key) != wanted[key]:
            refuse(f"other {key}")
    for name, digest in stored["model"].items():
        if wanted["model"].get(name) != digest:
            refuse(f"another model ('{name}' has changed)")
    fixed = job.design.kind in FIXED_SIZE and stored["draws"] != wanted["draws"]
    if fixed or max(held.stop for held in store.parts()) > wanted["draws"]:
        refuse(f"{stored['draws']:,} draws, not {wanted['draws']:,}")
    # Any other change, to the structure, the data or the code, shows in the numbers.
    held, path = next(iter(store.parts().items()))
    old = store.read(path).slice(0, _ROWS_CHECKED)
    new = job.rows(held.start, held.start + len(old), lambda done: None)
    for name in new.column_names:
        if not np.allclose(old[name], new[name], rtol=1e-8, atol=1e-8, equal_nan=True):
            refuse(f"another model or design ('{name}' no longer comes out the same)")
