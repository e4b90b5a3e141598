"""`jit`: Equinox's `filter_jit`, with the compiled program kept from one command to the next.

JAX's own cache saves the compiling, but finds an entry only by tracing and lowering again, which
takes most of a short command's time. Here a first key describes the call: jaxhiv's source, the
function, its static arguments and the shapes of its arrays. It leads to the form of the output and
to a second key, made from the lowered code, under which the executable lies. So a change of source
or of a label costs a trace, and compiles only what really changed.
"""

import functools
import hashlib
import io
import pickle
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any, NamedTuple, Protocol, TypeVar, cast

import equinox as eqx
import jax
import numpy as np

from jaxhiv.programs import background, identity, placement
from jaxhiv.programs.internals import (
    STORED_PROGRAMS,
    eval_jaxpr,
    lapack,
    partial_eval,
    serialize_executable,
)

Function = TypeVar("Function", bound=Callable[..., Any])

_MOST_NUMBERS_UNOPTIMISED = 40_000


class ProgramStore(Protocol):
    """Where programs are kept. Within `bypassed`, JAX must compile for itself."""

    def get(self, key: str) -> bytes | None: ...
    def put(self, key: str, content: bytes) -> None: ...
    def bypassed(self) -> AbstractContextManager[None]: ...


_store: ProgramStore | None = None
_is_brief = False


def keep_in(store: ProgramStore | None) -> None:
    """Keep programs in `store` from now on, or nowhere."""
    global _store
    _store = store


def expect_brief_work(is_brief: bool) -> None:
    """In brief work, a program on small data runs for far less time than it takes to optimise.

    Then only those with large arguments, and those that `jit` is told are `batched`, are optimised.
    """
    global _is_brief
    _is_brief = is_brief


def is_keeping() -> bool:
    """Whether programs are kept, as they are in a command."""
    return _store is not None


class _Array:
    """Stands where an array was taken out of a tree."""


class _Form(NamedTuple):
    """A tree without its arrays."""

    structure: Any
    leaves: tuple[Any, ...]

    @classmethod
    def split(cls, tree: Any) -> tuple["_Form", list[Any]]:
        leaves, structure = jax.tree.flatten(tree)
        rest = tuple(_Array if eqx.is_array(leaf) else leaf for leaf in leaves)
        arrays = [leaf for leaf, left in zip(leaves, rest, strict=True) if left is _Array]
        return cls(structure, rest), arrays

    def filled(self, arrays: list[Any]) -> Any:
        supply = iter(arrays)
        return self.structure.unflatten([next(supply) if x is _Array else x for x in self.leaves])


class _Program(NamedTuple):
    executable: Callable[..., list[jax.Array]]
    output: _Form


def jit(function: Function, *, batched: bool = False, brief: bool = False) -> Function:
    """Use in place of `eqx.filter_jit`, on a function or a method.

    The function must depend on nothing but its arguments, what it closes over and jaxhiv's source.
    It is not traced on later runs, so it must not warn or print. Where a user's class or function
    takes part, and outside the command line, this is `eqx.filter_jit` itself.

    A `brief` function is left unoptimised on small data even in a long command.
    """

    @functools.wraps(function)
    def for_gpu(*args: Any, **kwargs: Any) -> Any:
        """A function of its own, so that it never shares a trace that was laid out for a CPU."""
        return function(*args, **kwargs)

    # Made on first use, as making all of them would slow every import.
    wrapper = functools.cache(lambda on_cpu: eqx.filter_jit(function if on_cpu else for_gpu))

    def ordinary(*args: Any, **kwargs: Any) -> Any:
        with placement.for_narrow_work((args, kwargs)):
            return wrapper(placement.on_cpu())(*args, **kwargs)

    def check(args: Any, kwargs: Any) -> None:
        """Raise the function's own error, if it has one."""
        eqx.filter_eval_shape(function, *args, **kwargs)

    programs: dict[Hashable, _Program | None] = {}
    locks: dict[Hashable, threading.Lock] = {}

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        # Only programs for the process's first device are stored whole.
        if _store is None or placement.chosen_default() is not None:
            return ordinary(*args, **kwargs)
        form, arrays = _Form.split((args, kwargs))
        is_misplaced = not placement.on_cpu() and not placement.starts_on_gpu()
        if is_misplaced or any(isinstance(array, jax.core.Tracer) for array in arrays):
            return ordinary(*args, **kwargs)
        kinds = (*map(type, form.leaves), *map(_kind, arrays))
        signature = (form, kinds, jax.config.jax_enable_x64)  # type: ignore[attr-defined]
        with locks.setdefault(signature, threading.Lock()):
            if signature not in programs:
                is_small = sum(array.size for array in arrays) <= _MOST_NUMBERS_UNOPTIMISED
                is_quick = (brief or _is_brief) and is_small and not batched
                options = _quick_options() if is_quick else {}
                build = functools.partial(
                    _program, _store, function, ordinary, form, arrays, options
                )
                programs[signature] = STORED_PROGRAMS.attempt(build, lambda: check(args, kwargs))
        if (program := programs[signature]) is None:
            return ordinary(*args, **kwargs)
        results = program.executable(*arrays)
        # The caller of a batched program prepares its next batch meanwhile.
        return program.output.filled(results if batched else jax.block_until_ready(results))

    call.lower = lambda *args, **kwargs: wrapper(placement.on_cpu()).lower(*args, **kwargs)  # type: ignore[attr-defined]
    return cast(Function, call)


def _quick_options() -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    options: dict[str, Any] = {"xla_backend_optimization_level": 0}
    # The older code generator is several times quicker, and later releases have dropped it.
    return options | (
        {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
    )


def _kind(array: Any) -> tuple[Any, ...]:
    sharding = array.sharding if getattr(array, "committed", False) else None
    return array.shape, array.dtype, getattr(array, "weak_type", False), sharding


def _program(
    store: ProgramStore,
    function: Callable[..., Any],
    ordinary: Callable[..., Any],
    form: _Form,
    arrays: list[Any],
    options: dict[str, Any],
) -> _Program | None:
    """The stored program, or else a new one. None if the call cannot be described for certain."""
    kinds = list(map(_kind, arrays))
    try:
        description, objects = identity.describe((function, form, kinds, options))
    except Exception:  # a user's code, a closed-over tracer, or whatever else does not pickle
        return None
    key = _key("call", identity.source_digest(), description)
    with suppress(Exception):
        code_key, output = _loads(store.get(key), objects)
        background.tracing_is_over()
        return _Program(_load_executable(store.get(code_key) or b""), _Form.split(output)[0])

    outputs = []

    def flat(*arrays: Any) -> list[Any]:
        args, kwargs = form.filled(list(arrays))
        # Through the ordinary `jit`, which may have traced the function already.
        output, results = _Form.split(ordinary(*args, **kwargs))
        outputs.append(output)
        return results

    lowered = _lowered(flat, arrays, function.__name__)
    code, (output,) = lowered.as_text(), outputs
    code_key = _key("code", code.encode(), repr([kinds, lowered.out_info, options]).encode())
    background.tracing_is_over()
    executable = None
    if stored := store.get(code_key):
        with _unless_unstorable(store):
            executable = _load_executable(stored)
    if executable is None:
        # An executable that came out of JAX's cache loses its kernels when it is saved again.
        with store.bypassed():
            executable = lowered.compile(options)
        with _unless_unstorable(store):
            store.put(code_key, _executable_bytes(executable, "@lapack_" in code))
    with suppress(Exception):
        entry = _dumps((code_key, output.structure.unflatten(output.leaves)), objects)
        survives = _Form.split(_loads(entry, objects)[1])[0] == output
        if survives and not identity.source_has_changed():
            store.put(key, entry)
    return _Program(executable, output)


def _lowered(flat: Callable[..., list[Any]], arrays: list[Any], name: str) -> Any:
    """With every argument kept, so that the code alone says how to call it.

    JAX then removes no dead code itself, and XLA cannot remove it from inside a loop's kernel.
    """
    traced = jax.make_jaxpr(flat)(*arrays)
    needed = partial_eval.dce_jaxpr(traced.jaxpr, [True] * len(traced.out_avals), True)[0]

    def pruned(*arrays: Any) -> list[Any]:
        return eval_jaxpr(needed, traced.consts, *arrays)

    pruned.__name__ = name
    return jax.jit(pruned, keep_unused=True).lower(*arrays)


def _key(kind: str, *parts: bytes) -> str:
    return f"{kind}-{hashlib.sha256(b'|'.join([identity.surroundings(), *parts])).hexdigest()}"


@contextmanager
def _unless_unstorable(store: ProgramStore) -> Iterator[None]:
    """Some programs cannot be stored. If not even the simplest can, JAX has changed."""

    def round_trip() -> None:
        with store.bypassed():
            executable = jax.jit(lambda value: value + 1).lower(1.0).compile()
        _load_executable(_executable_bytes(executable, calls_lapack=True))

    try:
        yield
    except Exception:
        STORED_PROGRAMS.passes(round_trip)


def _executable_bytes(executable: Any, calls_lapack: bool) -> bytes:
    devices = [device.id for device in executable.runtime_executable().local_devices()]
    return pickle.dumps((serialize_executable.serialize(executable), devices, calls_lapack))


def _load_executable(stored: bytes) -> Any:
    (content, inputs, outputs), numbers, calls_lapack = pickle.loads(stored)
    if calls_lapack:
        # JAX connects these routines while it lowers, which a stored program skips.
        lapack.prepare_lapack_call("potrf_ffi", np.dtype(float))
    devices = {device.id: device for device in jax.devices()}
    return serialize_executable.deserialize_and_load(
        content, inputs, outputs, execution_devices=[devices[number] for number in numbers]
    )


def _dumps(value: Any, objects: list[Any]) -> bytes:
    """Pickle, with each of the arguments' objects written as its place, so it stays itself."""
    places = {id(item): place for place, item in enumerate(objects)}

    class Pickler(pickle.Pickler):
        def persistent_id(self, item: Any) -> int | None:
            return places.get(id(item))

    Pickler(buffer := io.BytesIO()).dump(value)
    return buffer.getvalue()


def _loads(entry: bytes | None, objects: list[Any]) -> Any:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, place: int) -> Any:
            return objects[place]

    return Unpickler(io.BytesIO(entry or b"")).load()
