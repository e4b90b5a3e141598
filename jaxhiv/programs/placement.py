"""Which device does jaxhiv's work.

A GPU takes microseconds to launch a kernel however narrow it is, and seconds to start and to
compile. So by default all work begins on the CPU, and a job of many items moves to the GPU only
once its first batches show that the rest would take long enough to repay the move.
"""

import contextlib
import importlib.util
import os
import time
from collections.abc import Iterator
from typing import Any

import jax

from jaxhiv.errors import InputError
from jaxhiv.programs.internals import LATE_GPU, xla_bridge

# A job moves if it has this many items left, and they would keep the CPU busy for this long plus
# a multiple of its compilation, which for a GPU is several times as long.
FEWEST_ITEMS, LEAST_SECONDS, _COMPILATION_FACTOR = 1024, 30.0, 5

_choice = "auto"
_gpu_is_deferred = _gpu_was_used = False


def choose(device: str) -> None:
    """Take "auto", "cpu" or "gpu" for all later work. Only "gpu" starts JAX."""
    global _choice
    if device == "gpu" and not gpus():
        raise InputError(
            "A GPU was asked for, but JAX finds none. Install jaxhiv[cuda] and NVIDIA's driver, "
            "and leave JAX_PLATFORMS unset; or use --device auto."
        )
    _choice = device


def choice() -> str:
    return _choice


def defer_gpu() -> None:
    """Have JAX start without loading its GPU plugin, which `gpus` then loads if it is wanted."""
    global _gpu_is_deferred
    if jax.config.values["jax_platforms"] or importlib.util.find_spec("jax_plugins") is None:
        return
    # Or else JAX reserves three quarters of the GPU's memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

    def defer() -> bool:
        if xla_bridge.backends_are_initialized():
            return False
        # Reading the parts that `_start_gpu` needs raises an error now if one has gone.
        _ = xla_bridge._discover_and_register_pjrt_plugins, xla_bridge._init_backend
        _ = xla_bridge._backends, xla_bridge._backend_factories, xla_bridge._plugins_registered
        xla_bridge._plugins_registered = True
        jax.config.update("jax_platforms", "cpu")
        return True

    _gpu_is_deferred = LATE_GPU.attempt(defer, lambda: False)


def _start_gpu() -> None:
    jax.devices()
    xla_bridge._plugins_registered = False
    xla_bridge._discover_and_register_pjrt_plugins()
    for platform in {"cuda", "rocm"} & set(xla_bridge._backend_factories):
        with contextlib.suppress(RuntimeError):  # The plugin is installed, but there is no GPU.
            xla_bridge._backends[platform] = xla_bridge._init_backend(platform)


def gpus() -> list[Any]:
    """This process's accelerators, which may be none."""
    global _gpu_is_deferred
    if _gpu_is_deferred:
        _gpu_is_deferred = False
        LATE_GPU.attempt(_start_gpu, lambda: None)
    return [device for device in _devices("gpu") or _devices(None) if device.platform != "cpu"]


def cpus() -> list[Any]:
    """The CPU's devices, which are none if JAX_PLATFORMS leaves it out."""
    return _devices("cpu")


def _devices(platform: str | None) -> list[Any]:
    try:
        return jax.local_devices(backend=platform)
    except RuntimeError:
        if platform is None:
            raise
        return []


def chosen_default() -> Any:
    """The device or platform that `jax.default_device` has set, if any."""
    return jax.config.jax_default_device  # type: ignore[attr-defined]


def on_cpu() -> bool:
    """Whether the code being traced will run on the CPU, as JAX's default device says."""
    device = chosen_default()
    return getattr(device, "platform", device or jax.default_backend()) == "cpu"


def gpu_bytes() -> int:
    """The memory that JAX may use on the default GPU; for one that is absent, that of an A100."""
    device = chosen_default()
    device = device if hasattr(device, "memory_stats") else jax.local_devices(backend=device)[0]
    return (device.memory_stats() or {}).get("bytes_limit", 30 * 2**30)


def starts_on_gpu() -> bool:
    """Whether even narrow work goes to the GPU."""
    return _choice == "gpu" or not cpus()


def may_move() -> bool:
    """Whether a job that begins on the CPU may find a GPU. This does not start one."""
    return _choice == "auto" and (_gpu_is_deferred or bool(gpus()))


def is_traced(arguments: Any) -> bool:
    """Whether a call is within a transformation, whose caller has then settled the device."""
    # Under `jit`, even a constant comes back as a tracer.
    constant = jax.device_put(0, (cpus() or gpus())[0])
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((arguments, constant)))


def is_elsewhere(leaf: Any, devices: list[Any]) -> bool:
    """Whether an array is committed to any other device."""
    return getattr(leaf, "committed", False) and not leaf.devices() <= set(devices)


@contextlib.contextmanager
def running_on(gpu: bool) -> Iterator[None]:
    """Make the GPU or the CPU the default device of this thread."""
    global _gpu_was_used
    _gpu_was_used |= gpu
    device = (gpus() if gpu else cpus())[0]
    # Left unset where it can be, since it is part of the key of every compiled program.
    is_default = device == (chosen_default() or jax.local_devices()[0])
    with contextlib.nullcontext() if is_default else jax.default_device(device):
        yield


def for_narrow_work(arguments: Any) -> contextlib.AbstractContextManager[None]:
    """The CPU for one call, unless the caller has asked for another device in any way."""
    if chosen_default() is not None or on_cpu() or starts_on_gpu():
        return contextlib.nullcontext()
    if is_traced(arguments) or any(is_elsewhere(x, cpus()) for x in jax.tree.leaves(arguments)):
        return contextlib.nullcontext()
    return running_on(gpu=False)


class Pace:
    """Says from the time that a job has waited for its batches where the next one belongs."""

    def __init__(self) -> None:
        self.on_gpu = starts_on_gpu()
        self._is_settled = self.on_gpu or not may_move()
        self._cpu_rate = self._seconds = 0.0
        self._items = 0
        self._first_seconds: float | None = None

    @contextlib.contextmanager
    def waiting(self) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self._seconds += time.perf_counter() - began

    def record(self, done: int, left: int) -> None:
        """Note that a batch of `done` items has finished, and that `left` have yet to begin."""
        if self._is_settled:
            return
        if self._first_seconds is None:
            # The first batch on each device includes its compilation.
            self._first_seconds, self._seconds, self._items = self._seconds, 0.0, 0
            return
        self._items += done
        rate = self._items / max(self._seconds, 1e-9)
        cost = LEAST_SECONDS + _COMPILATION_FACTOR * self._first_seconds
        if self.on_gpu:
            # In float64, some GPUs are slower than a CPU of many cores.
            self.on_gpu, self._is_settled = rate >= self._cpu_rate, True
        elif left >= FEWEST_ITEMS and left / rate > cost:
            self.on_gpu, self._cpu_rate, self._first_seconds = bool(gpus()), rate, None
            self._is_settled = not self.on_gpu


def take_description() -> str:
    """Where the work since the last call ran: "2 x cpu", or "2 x cpu and 1 x NVIDIA A100"."""
    global _gpu_was_used
    groups = [gpus()] if starts_on_gpu() else [cpus(), gpus()] if _gpu_was_used else [cpus()]
    _gpu_was_used = False
    return " and ".join(f"{len(group)} x {group[0].device_kind}" for group in groups)
