"""If a private part of JAX goes or changes, jaxhiv warns once and gives the same numbers."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxhiv
from jaxhiv.programs.internals import FastPath

pytestmark = pytest.mark.slow

# JAX and Equinox are imported whole first, as a release that had moved a part would still work.
SCRIPT = """
import importlib, json, sys, types, warnings
import equinox, jax, numpy as np

def changed(*args, **kwargs):
    raise TypeError("takes other arguments now")

class RulesWithOtherArguments(dict):
    def __init__(self, registry):
        self.registry = registry
    def __setitem__(self, primitive, rule):
        self.registry[primitive] = changed

for damage in sys.argv[1:]:
    how, home, name = damage.split(":")
    module = importlib.import_module(home)
    if how == "unimportable":
        sys.modules[home] = None
        delattr(sys.modules[home.rpartition(".")[0]], home.rpartition(".")[2])
    elif how == "removed":
        vars(module).pop(name, None)
        vars(module).pop("__getattr__", None)
    elif how == "changed":
        setattr(module, name, changed)
    elif how == "hidden":  # from others, since the module itself needs it
        copy = sys.modules[home] = types.ModuleType(home)
        vars(copy).update({key: value for key, value in vars(module).items() if key != name})
        setattr(sys.modules[home.rpartition(".")[0]], home.rpartition(".")[2], copy)
    else:
        setattr(module, name, RulesWithOtherArguments(getattr(module, name)))

with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    import jaxhiv
    from jaxhiv import programs, runtime
    from jaxhiv.numerics.filters import Clock
    from jaxhiv.numerics.compiler.stepping import run_loop
    from jaxhiv.numerics.compiler.time_loop import Step, Stepper, TimeLoop

    runtime.start_command()
    jaxhiv.configure()

    class Decay(Stepper):
        survival: jax.Array
        def start(self, zero):
            return zero + 1
        def step(self, state, year, now, through):
            return Step(state * self.survival, state)

    def left(survival):
        return run_loop(TimeLoop(Clock(2, 3), Decay(survival), {}, {})).states[-1]

    survivals = np.array([0.5, 0.7, 0.9])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(left)))(survivals)
    tangent = jax.jit(jax.jacfwd(left))(0.5)
    root = eval("lambda x: jax.numpy.sqrt(x)", {"__name__": "jaxhiv.sample", "jax": jax})
    roots = [programs.jit(root)(np.array(4.0)).item() for _ in range(2)]
messages = [str(warning.message) for warning in caught if "jaxhiv" in str(warning.message)]
print(json.dumps([values.tolist(), slopes.tolist(), tangent.item(), roots, messages]))
"""

LANES, KERNELS, PROGRAMS = "batches of time loops", "one kernel", "trace their programs again"
CACHE, FLAGS = "JAX's own cache", "settings are not tuned"
BATCHING, AD = "jax.interpreters.batching", "jax.interpreters.ad"
PARTIAL_EVAL, SERIALISE = "jax.interpreters.partial_eval", "jax.experimental.serialize_executable"
# Parts that serve different paths are damaged together, to save processes.
DAMAGES = [
    ([], []),
    (["removed:jax.extend.core:Primitive", f"unimportable:{SERIALISE}:"], [LANES, PROGRAMS]),
    (
        ["removed:jax.custom_derivatives:SymbolicZero", f"changed:{SERIALISE}:serialize"],
        [LANES, PROGRAMS],
    ),
    (
        [
            f"removed:{BATCHING}:fancy_primitive_batchers",
            "removed:jax._src.compilation_cache:get_file_cache",
        ],
        [LANES, CACHE],
    ),
    ([f"rules:{BATCHING}:fancy_primitive_batchers"], [LANES]),
    ([f"changed:{BATCHING}:bdim_at_front"], [LANES]),
    ([f"rules:{AD}:primitive_transposes"], [LANES]),
    ([f"rules:{AD}:primitive_jvps"], [LANES]),
    ([f"rules:{PARTIAL_EVAL}:dce_rules"], [LANES]),
    (["changed:jax.interpreters.mlir:lower_fun"], [LANES]),
    (
        [
            "unimportable:jax.experimental.xla_metadata:",
            f"changed:{SERIALISE}:deserialize_and_load",
        ],
        [KERNELS, PROGRAMS],
    ),
    (
        ["removed:jax.extend.core:Literal", "hidden:jax._src.xla_bridge:backends_are_initialized"],
        [KERNELS, FLAGS],
    ),
    (["changed:jax.extend.core:jaxprs_in_params"], [KERNELS]),
    (["removed:jax.core:eval_jaxpr"], [KERNELS, PROGRAMS]),
    ([f"changed:{PARTIAL_EVAL}:dce_jaxpr"], [KERNELS, PROGRAMS]),
]


@pytest.mark.parametrize(("damages", "losses"), DAMAGES, ids=["+".join(row[0]) for row in DAMAGES])
def test_a_changed_part_of_jax_costs_one_warning_and_no_number(damages, losses, tmp_path):
    environment = os.environ | {"JAXHIV_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", SCRIPT, *damages]
    output = subprocess.check_output(command, env=environment, text=True)
    values, slopes, tangent, roots, messages = json.loads(output)
    survivals = np.array([0.5, 0.7, 0.9])
    np.testing.assert_allclose(values, survivals**6, rtol=1e-13)
    np.testing.assert_allclose([*slopes, tangent], 6 * np.append(survivals, 0.5) ** 5, rtol=1e-13)
    assert roots == [2, 2]
    assert len(messages) == len(losses), messages
    assert all(any(loss in message for message in messages) for loss in losses), messages


def test_the_callers_own_error_does_not_give_a_path_up(recwarn):
    path = FastPath("it is slow")
    with pytest.raises(ZeroDivisionError):
        path.attempt(lambda: 1 / 0, lambda: 2 / 0)
    assert path.attempt(lambda: "fast", lambda: "plain") == "fast"
    assert not recwarn


def test_only_one_module_imports_the_internals_of_jax():
    private = re.compile(
        r"^\s*(from|import) (jaxlib|jax\.(_src|core|experimental|extend|interpreters))"
        # Equinox cannot work without `Tracer` either.
        r"|\bjax\.(_src|experimental|extend|interpreters|core\.(?!Tracer))",
        re.MULTILINE,
    )
    sources = Path(jaxhiv.__file__).parent.rglob("*.py")
    users = {path.name for path in sources if private.search(path.read_text())}
    assert users == {"internals.py"}
