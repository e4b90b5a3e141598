"""A kept program is used again, and never once anything that it depends on has changed."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxhiv
from jaxhiv import programs
from jaxhiv.cache import Cache
from jaxhiv.durations import Weibull
from jaxhiv.inference.space import FreeSpace
from jaxhiv.parameters import POSITIVE
from jaxhiv.programs import identity

pytestmark = pytest.mark.slow


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Calls a function as a new process would, and says whether it had to be traced."""
    monkeypatch.setattr(identity, "source_has_changed", lambda: False)
    # JAX's cache must stay out of it, as it does in a command.
    store = jax._src.compilation_cache.get_file_cache(jax.config.jax_compilation_cache_dir)[0]
    monkeypatch.setattr(store, "_path", tmp_path)
    assert isinstance(store, Cache)
    programs.keep_in(store)
    lowerings = []

    def listen(event, *_, **__):
        lowerings.extend([event] * event.endswith("jaxpr_to_mlir_module_duration"))

    def call(function, *arguments):
        lowerings.clear()
        return programs.jit(function)(*arguments), bool(lowerings)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield call
    jax.monitoring.unregister_event_duration_listener(listen)
    programs.keep_in(None)


def of_ours(source, **names):
    """A function that counts as jaxhiv's own."""
    return eval(source, {"__name__": "jaxhiv.sample", "jax": jax} | names)


def test_other_values_reuse_a_program_and_other_shapes_or_settings_do_not(fresh):
    function = of_ours("lambda wait, power, times: {'cdf': wait.cdf(times) ** power, 'wait': wait}")
    for shape, power, count, is_traced in [
        (2.0, 1, 3, True),
        (3.0, 1, 3, False),
        (3.0, 2, 3, True),
        (3.0, 1, 4, True),
        (4.0, 2, 3, False),
    ]:
        times = np.arange(1.0, count + 1)
        output, traced = fresh(function, Weibull(shape, 5.0), power, times)
        np.testing.assert_allclose(output["cdf"], (1 - np.exp(-((times / 5) ** shape))) ** power)
        assert (output["wait"].shape, traced) == (shape, is_traced)


def test_static_objects_come_back_as_themselves(fresh):
    space = FreeSpace(Weibull(2.0, 5.0), ["shape"])
    outputs = [fresh(of_ours("lambda space, x: (space, x + 1)"), space, np.ones(2)) for _ in "ab"]
    assert [(out[0].constraints[0] is POSITIVE, traced) for out, traced in outputs] == [
        (True, True),
        (True, False),
    ]


def test_what_a_function_closes_over_is_part_of_its_key(fresh):
    scaling = of_ours("lambda factor: lambda x: factor * x")
    outputs = [fresh(scaling(np.array(factor)), np.ones(())) for factor in (2.0, 3.0, 2.0)]
    assert outputs == [(2, True), (3, True), (2, False)]


def test_a_users_function_or_class_is_always_traced(fresh, tmp_path):
    class Later(Weibull):
        pass

    users = {"__name__": "__main__"}
    doubled = eval("lambda x: FACTOR * x", users)
    for users["FACTOR"] in (2, 3):
        assert fresh(of_ours("lambda f, x: f(x)"), doubled, np.ones(())) == (users["FACTOR"], True)
        assert fresh(of_ours("lambda wait: wait.scale"), Later(2.0, 5.0)) == (5, True)
    assert not list(tmp_path.glob("call-*"))


@pytest.mark.parametrize("kind", ["call", "code"])
def test_a_damaged_entry_is_rebuilt_quietly(fresh, tmp_path, kind, recwarn):
    function = of_ours("lambda x: jax.numpy.linalg.cholesky(x)")
    fresh(function, 4 * np.eye(1))
    (entry,) = tmp_path.glob(f"{kind}-*")
    entry.write_bytes(entry.read_bytes()[:-9])
    assert [fresh(function, 9 * np.eye(1)) for _ in "ab"] == [(3, True), (3, False)]
    assert not recwarn


COMMAND = """
import jax, numpy, jaxhiv
from jaxhiv import programs, runtime, sample

runtime.start_command()
jaxhiv.configure()
events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
print(programs.jit(sample.root)(numpy.eye(1)).item(), any("to_mlir" in each for each in events))
"""


def test_a_command_skips_tracing_until_the_source_changes(tmp_path):
    shutil.copytree(Path(jaxhiv.__file__).parent, tmp_path / "jaxhiv")
    source = "import jax\nFACTOR = {}\nroot = lambda x: jax.numpy.linalg.cholesky(FACTOR * x)"
    environment = os.environ | {"JAXHIV_CACHE_DIR": "cache", "PYTHONPATH": str(tmp_path)}

    def run():
        command = [sys.executable, "-B", "-c", COMMAND]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).strip()

    (tmp_path / "jaxhiv" / "sample.py").write_text(source.format(4))
    assert [run(), run()] == ["2.0 True", "2.0 False"]
    (tmp_path / "jaxhiv" / "sample.py").write_text(source.format(9))
    assert run() == "3.0 True"


def test_brief_work_is_compiled_apart_and_gives_the_same_numbers(fresh, monkeypatch):
    function = of_ours("lambda wait, times: wait.log_density(times).sum()")
    arguments = (Weibull(2.0, 5.0), np.arange(1.0, 9.0))
    optimised, _ = fresh(function, *arguments)
    monkeypatch.setattr(programs.program, "_is_brief", True)
    quick, traced = fresh(function, *arguments)
    assert (float(quick), traced) == (pytest.approx(float(optimised), rel=1e-13), True)


def test_a_kept_program_leaves_out_what_no_result_needs(fresh, monkeypatch):
    codes, lower = [], programs.program._lowered
    monkeypatch.setattr(
        programs.program, "_lowered", lambda *given: codes.append(lower(*given)) or codes[-1]
    )
    source = "lambda x, y: jax.jit(lambda x, y: (jax.numpy.sin(x), jax.numpy.tanh(y)))(x, y)[0]"
    output, _ = fresh(of_ours(source), np.ones(2), np.ones(3))
    np.testing.assert_allclose(output, np.sin(np.ones(2)))
    assert "sine" in codes[0].as_text() and "tanh" not in codes[0].as_text()
