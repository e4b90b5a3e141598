"""Precision, devices and the compilation cache. Importing this changes no JAX setting."""

import contextlib
import os
import warnings
from pathlib import Path

CACHE_BYTES = 512 * 2**20


def configure(*, devices: int | None = None, cache: bool = True) -> None:
    """Turn on float64, one device per usable CPU core (or the GPUs) and the compilation cache.

    Call it at the top of a script: JAX fixes its device count at the first computation. The cache
    is private to the user and lives in `JAXHIV_CACHE_DIR`, or else the user's cache folder.
    """
    import jax

    jax.config.update("jax_enable_x64", True)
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
    if cache and not settings["jax_compilation_cache_dir"] and (folder := _cache_folder()):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_compilation_cache_max_size", CACHE_BYTES)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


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
    with contextlib.suppress(OSError, ValueError):
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        cores = min(cores or 1, -(-int(quota) // int(period)))
    return cores or 1


def device_description() -> str:
    """For example "2 x cpu"."""
    import jax

    return f"{jax.local_device_count()} x {jax.local_devices()[0].device_kind}"


def _cache_folder() -> Path | None:
    from platformdirs import user_cache_path

    folder = Path(os.environ.get("JAXHIV_CACHE_DIR") or user_cache_path("jaxhiv")) / "compiled"
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError as error:
        problem = error.strerror or "cannot be created"
    else:
        # The cache holds machine code, so nobody else may be able to write to it.
        shared = hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022)
        if not shared and os.access(folder, os.W_OK):
            return folder
        problem = "other users can write to it" if shared else "it is not writable"
    warnings.warn(
        f"Not caching compiled code in {folder} ({problem}). Set JAXHIV_CACHE_DIR to a private "
        "folder to make repeated runs start faster.",
        stacklevel=3,
    )
    return None
