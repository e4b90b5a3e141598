"""The `sweep` analysis."""

import tempfile
from contextlib import ExitStack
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
    options = Uncertainty(
        "none", args.level, min(1 if args.draws is None else args.draws, 1), args.seed
    )
    place, precision = Place(args.workers, args.scheduler), "float32" if args.float32 else "float64"
    if args.draws is not None:
        # Planning may fit a model, which is too long a wait for this refusal.
        check_draws(args.draws)
    asked = plan_sweep(args.model, args.data, args.vary, args.outputs, args.design)
    setup, rows = asked.setup, None
    job = Job(
        setup,
        Design.of(asked.design, setup.marginals, args.draws, args.seed),
        precision,
        args.chunk,
    )
    count = job.design.count
    with ExitStack() as stack:
        folder = (
            stack.enter_context(tempfile.TemporaryDirectory()) if args.out is None else args.out
        )
        store = Store(Path(folder), durable=args.out is not None)
        stack.enter_context(store.locked())
        resumed = complete(job, store, place)
        with progress.task("Summarising"):
            summary = present(job, store, options, resumed)
            if args.float32:
                summary += precision_note(float32_error(job, store))
        if args.out is None and args.keep_draws:
            if count * (len(setup.outputs) + len(setup.marginals)) <= _MOST_NUMBERS_KEPT:
                parts = [store.read(*part) for part in store.parts().items()]
                rows = pa.concat_tables(parts).to_pandas()
            else:
                asked.warnings.append("The rows are too many for Result.draws. Give out, a folder.")
    settings = {"design": asked.design, "draws": count, "level": args.level, "seed": args.seed}
    summary += Presentation(settings=settings | {"precision": precision})
    return asked.result("sweep", job, place, summary, draws=rows)
