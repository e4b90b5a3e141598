"""Precision, devices and the compilation cache. Importing this changes no JAX setting."""

import contextlib
import math
import os
import warnings
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from jaxhiv.cache import Cache, private_folder
from jaxhiv.compiler_flags import prefer_short_vector_loops
from jaxhiv.errors import InputError

DEVICES = ("auto", "cpu", "gpu")

_runs_a_command = False
_commands_device: str | None = None


def configure(
    *,
    devices: int | None = None,
    cache: bool = True,
    device: str | None = None,
    compiler_flags: bool = True,
) -> None:
    """Turn on float64, one device per usable CPU core and the compilation cache.

    Call it at the top of a script: JAX fixes its device count at the first computation. The cache
    is private to the user and lives in `JAXHIV_CACHE_DIR`, or else the user's cache folder.

    With `compiler_flags` it also adds to `XLA_FLAGS` the settings under which sweeps are quickest.
    They apply to all JAX code in this process and its children, and may slow your own short loops.

    `device` says where jaxhiv works: "cpu", "gpu", or at first "auto", which uses a GPU only for
    long jobs of many draws. Your own JAX code keeps its default device.
    """
    device = _commands_device if device is None else device
    if device is not None:
        _check_device(device)

    import jax

    from jaxhiv.programs import placement
    from jaxhiv.programs.internals import START_UP, xla_bridge

    jax.config.update("jax_enable_x64", True)
    has_started = START_UP.attempt(lambda: xla_bridge.backends_are_initialized(), lambda: True)
    if compiler_flags and not has_started:
        prefer_short_vector_loops()
    settings = jax.config.values
    chosen_by_user = "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if devices is not None or (settings["jax_num_cpu_devices"] < 1 and not chosen_by_user):
        try:
            jax.config.update("jax_num_cpu_devices", devices or usable_cores())
        except RuntimeError:
            warnings.warn(
                "JAX has already started, so its device count stays as it is. Call "
                "jaxhiv.configure() before any other JAX code to use every core.",
                stacklevel=2,
            )
    if cache and not settings["jax_compilation_cache_dir"] and (folder := private_folder()):
        _cache_compilations_in(folder)
    if _runs_a_command and device != "gpu":
        placement.defer_gpu()
    if device is not None:
        placement.choose(device)


def _check_device(device: str) -> None:
    if device not in DEVICES:
        raise InputError(f"The device is '{device}'. Choose auto, cpu or gpu.")


def request_device(device: str) -> None:
    """Before `configure`, in a command: the value of --device."""
    global _commands_device
    _check_device(device)
    _commands_device = device


def _cache_compilations_in(folder: Path) -> None:
    import jax

    from jaxhiv import programs
    from jaxhiv.programs.internals import CHECKED_CACHE

    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    cache = Cache(folder)
    is_ours = CHECKED_CACHE.attempt(lambda: _replace_file_cache(cache, str(folder)), lambda: False)
    if is_ours and _runs_a_command:
        programs.keep_in(cache)


def _replace_file_cache(cache: Cache, folder: str) -> bool:
    """JAX's own store never replaces an entry, so a write that is cut short spoils it for good."""
    from jaxhiv.programs.internals import compilation_cache

    usual = compilation_cache.get_file_cache
    # Raises if JAX no longer expects a store and its path in return for a path.
    _store, _path = usual(folder)
    compilation_cache.get_file_cache = lambda path: (cache, path) if path == folder else usual(path)
    return True


def start_command() -> None:
    """Declare that only jaxhiv's own code runs in this process, so that programs may be kept whole.

    A script could have replaced any function or constant, and a stored program would not know.
    """
    global _runs_a_command
    _runs_a_command = True


def require_float64() -> None:
    """Refuse to fit in single precision, where optima and curvatures are noise."""
    import jax

    if jax.dtypes.canonicalize_dtype(float) != "float64":
        raise RuntimeError(
            "jaxhiv needs float64. Put jaxhiv.configure() at the top of your script, before any "
            "model is built."
        )


def usable_cores() -> int:
    """The cores that this process may use, within its affinity mask and container quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(min([cores or 1, *map(math.ceil, _cpu_quotas(Path("/")))]), 1)


def _cpu_quotas(root: Path) -> Iterator[float]:
    """The quota in cores of this process's control groups, v1 or v2, and of those above them."""
    groups = {PurePosixPath()}
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                group = PurePosixPath(name.lstrip("/"))
                groups |= {group, *group.parents}
    for mount in ("", "unified", "cpu", "cpu,cpuacct", "cpuacct,cpu"):
        for group in groups:
            folder = root / "sys/fs/cgroup" / mount / group
            for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
                # No limit is written "max" in v2, and -1 in v1.
                with contextlib.suppress(OSError, ValueError):
                    text = " ".join((folder / file).read_text() for file in files)
                    quota, period = map(int, text.split())
                    if quota > 0 and period > 0:
                        yield quota / period


def device_description() -> str:
    """Where the work since the last call ran: "2 x cpu", or "2 x cpu and 1 x NVIDIA A100"."""
    from jaxhiv.programs import placement

    return placement.take_description()
