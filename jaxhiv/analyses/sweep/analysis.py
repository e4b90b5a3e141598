"""The `sweep` analysis."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pyarrow as pa

from jaxhiv import progress
from jaxhiv.analyses.command import command
from jaxhiv.analyses.common import Presentation
from jaxhiv.analyses.sweep.presentation import precision_note, present
from jaxhiv.analyses.sweep.subject import plan_sweep
from jaxhiv.inference.options import Uncertainty
from jaxhiv.options.sweep import SweepOptions
from jaxhiv.result import Result
from jaxhiv.runtime import require_float64
from jaxhiv.sweeps.designs import Design
from jaxhiv.sweeps.job import Job
from jaxhiv.sweeps.limits import check_draws
from jaxhiv.sweeps.running import Place, complete, float32_error
from jaxhiv.sweeps.store import Store

# The most numbers that `Result.draws` holds in memory.
_MOST_NUMBERS_KEPT = 2 * 10**7


@command(SweepOptions)
def sweep(args: SweepOptions) -> Result:
    require_float64()
    # This checks the level, the seed, and that the draws are positive. A sweep's upper limit on
    # draws is far above a fit's.
    options = Uncertainty(
        "none", args.level, min(1 if args.draws is None else args.draws, 1), args.seed
    )
    place = Place(args.workers, args.scheduler)
    precision = "float32" if args.float32 else "float64"
    if args.draws is not None:
        # Planning may fit a model, which is too long a wait for this refusal.
        check_draws(args.draws)
    plan = plan_sweep(args.model, args.data, args.vary, args.outputs, args.design)
    design = Design.of(plan.design, plan.setup.marginals, args.draws, args.seed)
    job = Job(plan.setup, design, precision, args.chunk)

    rows = None
    with _locked_store(args.out) as store:
        resumed = complete(job, store, place)
        with progress.task("Summarising"):
            summary = present(job, store, options, resumed)
            if args.float32:
                summary += precision_note(float32_error(job, store))
        if args.out is None and args.keep_draws:
            if design.count * job.column_count <= _MOST_NUMBERS_KEPT:
                parts = [store.read(draws, path) for draws, path in store.parts().items()]
                rows = pa.concat_tables(parts).to_pandas()
            else:
                plan.warnings.append("The rows are too many for Result.draws. Give out, a folder.")
    settings = {
        "design": plan.design,
        "draws": design.count,
        "level": args.level,
        "seed": args.seed,
        "precision": precision,
    }
    return plan.result("sweep", job, place, summary + Presentation(settings=settings), draws=rows)


@contextmanager
def _locked_store(out: str | Path | None) -> Iterator[Store]:
    """The store in the folder `out`, or else in a temporary one."""
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory()) if out is None else out
        store = Store(Path(folder), durable=out is not None)
        with store.locked():
            yield store
