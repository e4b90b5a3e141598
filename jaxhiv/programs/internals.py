"""The private and experimental parts of JAX that jaxhiv uses, and what happens when one changes.

Each serves a `FastPath`, which has a plain alternative that gives the same numbers. A part that JAX
no longer has raises an error only when it is used, as does one whose arguments have changed. The
fast path is then given up for the rest of the process, with one warning.
"""

import contextlib
import pkgutil
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NoReturn, TypeVar

import jax

Value = TypeVar("Value")


class FastPath:
    """A way of working that needs JAX's internals. `loss` says what happens without it."""

    def __init__(self, loss: str) -> None:
        self._loss = loss
        self._error: Exception | None = None
        self._has_warned = self._has_had_trial = False
        self._trial_lock = threading.Lock()

    @contextlib.contextmanager
    def setting_up(self) -> Iterator[None]:
        """An error within gives the path up. The warning waits until the path is wanted."""
        try:
            yield
        except Exception as error:
            self._error = self._error or error

    def attempt(self, fast: Callable[[], Value], plain: Callable[[], Value]) -> Value:
        """`fast()`, or else `plain()`. If both fail, the fault is the caller's and not JAX's."""
        failure = self._error
        if failure is None:
            try:
                return fast()
            except Exception as error:
                failure = error
        value = plain()
        self._error = failure
        self._warn_once()
        return value

    def passes(self, trial: Callable[[], object]) -> bool:
        """Whether the path works, for rules that JAX calls too late for `attempt` to catch."""
        with self._trial_lock:
            if self._error is None and not self._has_had_trial:
                # A new thread is outside whatever transformations and meshes the caller is in.
                with ThreadPoolExecutor(1) as pool, self.setting_up():
                    pool.submit(trial).result()
                self._has_had_trial = True
        if self._error is not None:
            self._warn_once()
        return self._error is None

    def _warn_once(self) -> None:
        if self._has_warned:
            return
        self._has_warned = True
        reason = str(self._error).partition("\n")[0][:200]
        warnings.warn(
            f"JAX {jax.__version__} has changed a part that jaxhiv uses for speed, so "
            f"{self._loss}. The results are the same. Upgrade jaxhiv, or install an earlier JAX. "
            f"({type(self._error).__name__}: {reason})",
            RuntimeWarning,
            stacklevel=3,
        )


class _Missing:
    """Stands for a part that JAX no longer has."""

    def __init__(self, name: str) -> None:
        self._name = name

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise ImportError(f"{self._name} is missing")

    __call__ = __getattr__ = __setitem__ = __instancecheck__ = _refuse


def _find(name: str) -> Any:
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        return _Missing(name.replace(":", "."))


LANES = FastPath("batches of time loops and their gradients run several times more slowly")
Primitive = _find("jax.extend.core:Primitive")
ShapedArray = _find("jax.core:ShapedArray")
SymbolicZero = _find("jax.custom_derivatives:SymbolicZero")
ad = _find("jax.interpreters.ad")
batching = _find("jax.interpreters.batching")
mlir = _find("jax.interpreters.mlir")
partial_eval = _find("jax.interpreters.partial_eval")

# Kernels and stored programs also use `partial_eval`.
KERNELS = FastPath("time loops are not compiled as one kernel, and run more slowly")
Literal = _find("jax.extend.core:Literal")
eval_jaxpr = _find("jax.core:eval_jaxpr")
jaxprs_in_params = _find("jax.extend.core:jaxprs_in_params")
set_xla_metadata = _find("jax.experimental.xla_metadata:set_xla_metadata")

STORED_PROGRAMS = FastPath("commands trace their programs again on every run")
serialize_executable = _find("jax.experimental.serialize_executable")
lapack = _find("jaxlib.lapack")

CHECKED_CACHE = FastPath("compiled code is kept in JAX's own cache, which mends no damaged entry")
compilation_cache = _find("jax._src.compilation_cache")

START_UP = FastPath("the compiler's settings are not tuned, and time loops run more slowly")
LATE_GPU = FastPath("commands cannot put off starting the GPU until a job needs it")
xla_bridge = _find("jax._src.xla_bridge")
