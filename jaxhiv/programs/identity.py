"""Everything that a compiled program depends on, as bytes from which to make its key."""

import functools
import hashlib
import importlib.metadata
import io
import os
import pickle
import platform
import sys
import types
from collections.abc import Iterator
from typing import Any

import jax

import jaxhiv

# The code of these is fixed by their versions.
_LIBRARIES = ("equinox", "jax", "jaxlib", "numpy", "numpyro", "optax", "scipy")
_KNOWN = {"jaxhiv", *_LIBRARIES, *sys.stdlib_module_names} - {"__main__"}
_PROCESSOR_KEYS = ("vendor_id", "model", "model name", "flags", "Features", "CPU part")


class ForeignCode(pickle.PicklingError):
    """A class or function of the user's, which may change without our knowing."""


class _Describer(pickle.Pickler):
    """Describes values by content, and functions by their code and what they close over."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.fast = True  # or equal values would differ by which of their parts are shared
        self.objects: list[Any] = []

    def persistent_id(self, item: Any) -> Any:
        if isinstance(item, types.FunctionType) or type(item).__module__.startswith("jaxhiv."):
            self.objects.append(item)
        if isinstance(item, types.FunctionType):
            home = _known(item.__globals__.get("__name__"))
            cells = [cell.cell_contents for cell in item.__closure__ or ()]
            return home, item.__code__, cells, item.__defaults__, item.__kwdefaults__
        if isinstance(item, types.CodeType):
            return item.co_qualname, item.co_code, item.co_names, item.co_consts
        if isinstance(item, type):
            if "<locals>" in item.__qualname__:
                raise ForeignCode(item.__qualname__)
            return _known(item.__module__), item.__qualname__
        if isinstance(item, set | frozenset):
            return "set", sorted(item, key=repr)
        if isinstance(item, jax.sharding.Sharding):
            return repr(item), repr(_devices_in_order(item))
        if callable(item):
            _known(getattr(item, "__module__", None) or type(item).__module__)
        return None


def _devices_in_order(sharding: jax.sharding.Sharding) -> list[Any]:
    if isinstance(sharding, jax.sharding.NamedSharding):
        return list(sharding.mesh.devices.flat)
    return sorted(sharding.device_set, key=repr)


def _known(module: str | None) -> str:
    if module is None or module.partition(".")[0] not in _KNOWN:
        raise ForeignCode(module)
    return module


def describe(value: Any) -> tuple[bytes, list[Any]]:
    """Bytes that differ whenever the value does, and its functions and our objects, in order."""
    buffer = io.BytesIO()
    describer = _Describer(buffer)
    describer.dump(value)
    return buffer.getvalue(), describer.objects


def surroundings() -> bytes:
    """The versions, processor, devices and settings that decide what JAX makes of a function."""
    devices = [(d.id, d.device_kind, d.client.platform_version) for d in jax.devices()]
    flags = os.environ.get("XLA_FLAGS")
    return repr([_installation(), devices, flags, sorted(jax.config.values.items())]).encode()


@functools.cache
def _installation() -> list[Any]:
    processor = [platform.machine(), sys.platform]
    try:
        with open("/proc/cpuinfo") as file:  # noqa: PTH123
            lines = file.read().partition("\n\n")[0].splitlines()
        processor += [line for line in lines if line.partition(":")[0].strip() in _PROCESSOR_KEYS]
    except OSError:
        processor += [platform.processor(), platform.node()]
    return [sys.version, processor, [_version(name) for name in _LIBRARIES]]


def _version(library: str) -> str | None:
    try:
        return importlib.metadata.version(library)
    except importlib.metadata.PackageNotFoundError:
        return None


@functools.cache
def source_digest() -> bytes:
    """A hash of all of jaxhiv's source."""
    digest, root = hashlib.sha256(), jaxhiv.__path__[0]
    for path in sorted(_sources(root)):
        with open(path, "rb") as file:  # noqa: PTH123
            digest.update(os.fsencode(path.removeprefix(root)) + file.read())
    return digest.digest()


def source_has_changed() -> bool:
    """Whether a file was written since this process began, so that its code may be a mixture."""
    times = (os.stat(path).st_ctime for path in _sources(jaxhiv.__path__[0]))  # noqa: PTH116
    return max(times, default=float("inf")) >= jaxhiv._IMPORTED_AT


def _sources(folder: str) -> Iterator[str]:
    with os.scandir(folder) as entries:
        for entry in entries:
            if entry.name.endswith(".py"):
                yield entry.path
            elif entry.name != "__pycache__" and entry.is_dir():
                yield from _sources(entry.path)
