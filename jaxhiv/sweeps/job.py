"""Evaluating ranges of draws on every device of this process."""

import collections
import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxhiv.compiler_flags import cpu_lanes
from jaxhiv.errors import InputError
from jaxhiv.numerics.sharding import map_sharded
from jaxhiv.progress import Advance
from jaxhiv.sweeps.changes import Draw
from jaxhiv.sweeps.designs import Design, SaltelliDesign
from jaxhiv.sweeps.experiment import Experiment, Setup

# Draws under one `vmap`: few enough on a CPU to stay in cache, and many on an accelerator.
# With a power of two, the rows of an array would compete for the same places in the cache.
_CPU_LANES, _ACCELERATOR_LANES = 56, 4096
_CPU_DRAWS_PER_CALL, _ACCELERATOR_DRAWS_PER_CALL = 2048, 65536
# Calls queued behind the one that is awaited, so that the devices never wait for Python.
_CALLS_AHEAD = 3
# A part is large enough for Parquet to be efficient, and small enough that a crash loses little.
_FEWEST_PARTS, _LEAST_DRAWS, _MOST_DRAWS, _MOST_NUMBERS = 16, 4096, 65536, 2**22


class Part(NamedTuple):
    """A range of draws, with their values and outputs."""

    draws: range
    values: Float[np.ndarray, "column draw"]
    results: Float[np.ndarray, "output draw"]


@dataclasses.dataclass(frozen=True)
class Job:
    """Everything needed to work out any row of a sweep. `chunk` is the size of a part."""

    setup: Setup
    design: Design | SaltelliDesign
    precision: str = "float64"
    chunk: int | None = None

    def __post_init__(self) -> None:
        if self.chunk is not None and self.chunk < 1:
            raise InputError(f"--chunk is {self.chunk}. Give a whole number of 1 or more.")

    @property
    def part_size(self) -> int:
        if self.chunk is not None:
            return min(self.chunk, self.design.count)
        size = max(_LEAST_DRAWS, min(_MOST_DRAWS, self.design.count // _FEWEST_PARTS))
        size = min(
            size, _MOST_NUMBERS // (len(self.setup.outputs) + len(self.setup.marginals)) or 1
        )
        # Powers of two, so that sweeps of other lengths find the compiled code in the cache.
        return min(1 << (size.bit_length() - 1), 1 << (self.design.count - 1).bit_length())

    def split(self, gaps: Iterable[range]) -> Iterator[range]:
        """The ranges cut into parts."""
        return (piece for gap in gaps for piece in _pieces(gap, self.part_size))

    def part(self, draws: range) -> Part:
        """One part."""
        return next(self.parts([draws], lambda done: None))

    def parts(self, ranges: Iterable[range], advance: Advance) -> Iterator[Part]:
        """The parts in order. While the caller has one, the devices are at work on the next."""
        size, lanes = self._call_shape
        pending: collections.deque[Callable[[], Part | None]] = collections.deque()

        def collect(part: Part, places: range, call: Array) -> Part | None:
            part.results[:, places.start : places.stop] = np.asarray(call)[: len(places)].T
            advance(len(places))
            return part if places.stop == len(part.draws) else None

        def finished(ahead: int) -> Iterator[Part]:
            while len(pending) > ahead:
                if (part := pending.popleft()()) is not None:
                    yield part

        for draws in ranges:
            part = Part(
                draws,
                np.empty((len(self.setup.marginals), len(draws))),
                np.empty((len(self.setup.outputs), len(draws)), self.precision),
            )
            for places in _pieces(range(len(draws)), size):
                values = self.design.values(draws[places.start : places.stop])
                part.values[:, places.start : places.stop] = values.T
                # Every call has one shape, so it compiles once.
                padded = np.empty((size, values.shape[1]), self.precision)
                padded[: len(values)], padded[len(values) :] = values, values[-1]
                with jax.enable_x64(self.precision == "float64"):
                    call = map_sharded(_outputs, self._experiment, padded, chunk=lanes)
                pending.append(functools.partial(collect, part, places, call))
                yield from finished(_CALLS_AHEAD)
        yield from finished(0)

    @functools.cached_property
    def _call_shape(self) -> tuple[int, int]:
        """The draws in a call, which divide a part evenly, and those under one `vmap`."""
        on_cpu, devices = jax.default_backend() == "cpu", jax.local_device_count()
        most = devices * (_CPU_DRAWS_PER_CALL if on_cpu else _ACCELERATOR_DRAWS_PER_CALL)
        calls = -(-self.part_size // most)
        per_device = -(-self.part_size // (calls * devices))
        lanes = _CPU_LANES if on_cpu else _ACCELERATOR_LANES
        if on_cpu and self.setup.has_lanes:
            # One chunk of the loop, whose results are then summarised without a copy.
            lanes = min(lanes, cpu_lanes(np.dtype(self.precision).itemsize))
        lanes = min(lanes, per_device)
        return devices * (per_device + -per_device % lanes), lanes

    @functools.cached_property
    def _experiment(self) -> Experiment:
        """The experiment in the job's precision, copied to every device once and for all."""
        mesh = jax.sharding.Mesh(jax.local_devices(), ("device",))
        everywhere = jax.NamedSharding(mesh, jax.sharding.PartitionSpec())

        def placed(leaf: Any) -> Any:
            if not eqx.is_array(leaf):
                return leaf
            if eqx.is_inexact_array(leaf):
                leaf = np.asarray(leaf, self.precision)
            return jax.device_put(leaf, everywhere)

        return jax.tree.map(placed, self.setup.experiment)


def _pieces(whole: range, size: int) -> Iterator[range]:
    return (whole[start : start + size] for start in range(0, len(whole), size))


def _outputs(experiment: Experiment, draw: Draw) -> Float[Array, " output"]:
    return experiment(draw)
