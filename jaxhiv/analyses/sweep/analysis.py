"""The `sweep` analysis."""

import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pyarrow as pa

from jaxhiv import progress
from jaxhiv.analyses.common import Presentation
from jaxhiv.analyses.sweep.presentation import precision_note, present
from jaxhiv.analyses.sweep.subject import Subject, Vary, plan_sweep
from jaxhiv.inference.options import Uncertainty
from jaxhiv.io.inputs import records_inputs
from jaxhiv.result import Result
from jaxhiv.runtime import require_float64
from jaxhiv.sweeps.designs import Design
from jaxhiv.sweeps.experiment import Wanted
from jaxhiv.sweeps.job import Job
from jaxhiv.sweeps.running import Place, complete, float32_error
from jaxhiv.sweeps.store import Store

# The most numbers that `Result.draws` holds in memory.
_MOST_NUMBERS_KEPT = 2 * 10**7


@records_inputs
def sweep(
    model: Subject,
    *,
    draws: int | None = None,
    vary: Vary | None = None,
    outputs: Wanted = None,
    design: str | None = None,
    data: Any = None,
    level: float = 0.95,
    seed: int = 0,
    out: str | Path | None = None,
    chunk: int | None = None,
    float32: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    keep_draws: bool = True,
) -> Result:
    """Draw parameters, evaluate the model at each draw, and summarise its outputs.

    Args:
        model: A file with a `[sweep]` table; any model, with the `data` that its derived
            quantities need; a fit or a result; or a JAX function that takes the keys of `vary`.
        draws: How many; a grid settles that by itself.
        vary, design: As in a file's `[sweep]` table, which they override.
        outputs: The names of the quantities to keep, or a JAX function of the model that returns
            an array or a dict of arrays.
        level: The share of draws between the limits of the summary.
        out: A folder for the rows, as Parquet under `draws/`; the same call then resumes.
        chunk: The draws in each Parquet part, and the most that are evaluated at once.
        float32: Evaluate in single precision, and report the error of the first draws.
        workers, scheduler: Start so many local Dask workers, or join the cluster at this address.
        keep_draws: Without `out`, put the rows in `Result.draws`, up to 20 million numbers.
    """
    require_float64()
    options = Uncertainty("none", level, min(1 if draws is None else draws, 1), seed)
    place, precision = Place(workers, scheduler), "float32" if float32 else "float64"
    asked = plan_sweep(model, data, vary, outputs, design)
    setup, rows = asked.setup, None
    job = Job(setup, Design.of(asked.design, setup.marginals, draws, seed), precision, chunk)
    count = job.design.count
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory()) if out is None else out
        store = Store(Path(folder), durable=out is not None)
        stack.enter_context(store.locked())
        resumed = complete(job, store, place)
        with progress.task("Summarising"):
            summary = present(job, store, options, resumed)
            if float32:
                summary += precision_note(float32_error(job, store))
        if out is None and keep_draws:
            if count * (len(setup.outputs) + len(setup.marginals)) <= _MOST_NUMBERS_KEPT:
                parts = [store.read(*part) for part in store.parts().items()]
                rows = pa.concat_tables(parts).to_pandas()
            else:
                asked.warnings.append("The rows are too many for Result.draws. Give out, a folder.")
    settings = {"design": asked.design, "draws": count, "level": level, "seed": seed}
    summary += Presentation(settings=settings | {"precision": precision})
    return asked.result("sweep", job, place, summary, draws=rows)
