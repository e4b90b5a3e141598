"""The kernels of every model's sweep and gradient, compiled for a GPU and counted without one."""

import json
import os
import runpy
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

from benchmarks import harness
from benchmarks.harness import Section

_YARDSTICK = harness.SHARED / "baselines" / "gpu_work.py"
# Where `make gpu-counts` installs CUDA's compiler. PYTHONPATH may name another place.
_COMPILER = Path(sys.prefix) / "cuda-compiler"
_ROOT = Path(__file__).parents[1]
_DRAWS = 65_536
_EXAMPLES = {
    "US model": ("us-aids", "sweep.toml"),
    "Care cascade": ("care-cascade", "model.toml"),
    "Age-structured model": ("simulated-country", "sweep.toml"),
}


def sections() -> list[Section]:
    # The compiler must be set up before JAX starts, which takes a process of its own.
    paths = filter(None, [os.environ.get("PYTHONPATH"), str(_COMPILER)])
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths)}
    probe = [sys.executable, "-c", "import jax_cuda12_plugin, nvidia.cuda_nvcc"]
    if subprocess.run(probe, env=environment, capture_output=True).returncode:
        sys.exit("CUDA's compiler is not installed. Run `make gpu-counts`.")
    command = [sys.executable, "-c", "from benchmarks.gpu_counts import count; count()"]
    examples, others = json.loads(subprocess.check_output(command, cwd=_ROOT, env=environment))
    method = (
        f"Counts, not times: {_DRAWS:,} draws in float64 are compiled for an A100 of 40 GB, and "
        "nothing is run. The bytes are the kernels' results, apart from updates in place, and the "
        "memory is the compiler's plan for the whole batch. A gradient is that of the sweep's "
        "outputs in all that it varies. `make gpu-counts` installs the compiler and counts again."
    )
    small = (
        "The same for a tiny instance of every kind of model, with one parameter varied. A loop "
        "whose length depends on the draws compiles, but cannot be counted. Some library calls "
        "compile only on a real device."
    )
    return [Section("The examples", method, examples), Section("Every model", small, others)]


def count() -> None:
    """Print the rows of both tables as JSON."""
    yardstick = runpy.run_path(str(_YARDSTICK))
    yardstick["prepare"]()

    import jaxhiv

    jaxhiv.configure(cache=False)

    from jaxhiv.analyses.sweep.subject import plan_sweep

    examples, others = [], []
    for name, (example, file) in _EXAMPLES.items():
        setup = plan_sweep(jaxhiv.example(example) / file, None, None, None).setup
        examples += _rows(name, setup, yardstick["work"])
    cases = runpy.run_path(str(_ROOT / "tests" / "models" / "test_every_model.py"))["CASES"]
    for kind, (build, parameter, output) in cases.items():
        model, data = build()
        vary = {"shift": {"parameter": parameter, "apply": "add", "values": [0, 0.05]}}
        setup = plan_sweep(model, data, vary, [output]).setup
        others += _rows(f"`{kind.__name__}`", setup, yardstick["work"])
    print(json.dumps([examples, others]))


def _rows(name: str, setup: Any, work: Callable[..., Any]) -> list[dict[str, str]]:
    import jax

    print(f"Compiling {name}", file=sys.stderr, flush=True)
    gradient = jax.grad(lambda draw: setup.experiment(draw).sum())
    shape = (_DRAWS, len(setup.marginals))
    return [
        {"Model": name, "Job": job} | _counts(work, jax.vmap(function), shape)
        for job, function in (
            ("sweep", lambda draw: setup.experiment(draw)),
            ("gradients", gradient),
        )
    ]


def _counts(work: Callable[..., Any], function: Any, shape: tuple[int, int]) -> dict[str, str]:
    import jax

    compile_as_usual, plans = jax.stages.Lowered.compile, []

    def compile_and_note_memory(lowered: Any) -> Any:
        compiled = compile_as_usual(lowered)
        plans.append(compiled.memory_analysis())
        return compiled

    with mock.patch.object(jax.stages.Lowered, "compile", compile_and_note_memory):
        try:
            launches, written = work(function, shape)
            cells = f"{launches:,}", f"{written / _DRAWS / 1e3:,.1f} kB"
        except ValueError as error:
            if "unknown length" not in str(error):
                raise
            cells = "not countable", "not countable"
        except jax.errors.JaxRuntimeError as error:
            return {"Kernel launches": f"not compiled: {str(error).splitlines()[0][:80]}"}
    plan = plans[-1]
    memory = plan.temp_size_in_bytes + plan.argument_size_in_bytes + plan.output_size_in_bytes
    return {
        "Kernel launches": cells[0],
        "Written a draw": cells[1],
        "Memory": f"{memory / 1e9:.2f} GB",
    }


if __name__ == "__main__":
    harness.record(sections)
