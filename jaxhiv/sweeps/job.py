"""Evaluating ranges of draws on every device of this process."""

import collections
import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxhiv.compiler_flags import cpu_lanes
from jaxhiv.errors import InputError
from jaxhiv.numerics.compiler.batches import Batches, Call
from jaxhiv.numerics.compiler.sharding import GPU_LANES
from jaxhiv.programs import placement
from jaxhiv.progress import Advance
from jaxhiv.sweeps.changes import Draw
from jaxhiv.sweeps.designs import Design, SaltelliDesign
from jaxhiv.sweeps.experiment import Experiment, Setup
from jaxhiv.sweeps.limits import check_parts

# Draws under one `vmap` on a CPU: few enough to stay in cache.
# With a power of two, the rows of an array would compete for the same places in the cache.
_CPU_LANES = 56
# The most that a core takes in one call.
_DRAWS_PER_CORE = 2048
# A call on a GPU takes several parts, up to this many values and outputs.
_MOST_NUMBERS_PER_CALL = 2**25
# Calls queued behind the one that is awaited, so that the devices never wait for Python.
_CALLS_AHEAD = 3
# A part is large enough for Parquet to be efficient, and small enough that a crash loses little.
_FEWEST_PARTS = 16
_LEAST_PART_DRAWS = 4096
_MOST_PART_DRAWS = 65536
_MOST_PART_NUMBERS = 2**22


class Part(NamedTuple):
    """A range of draws, with their values and outputs."""

    draws: range
    values: Float[np.ndarray, "column draw"]
    results: Float[np.ndarray, "output draw"]


class _CpuCall(NamedTuple):
    """The draws in one call on the CPU, and how many of them run under one `vmap`."""

    draws: int
    lanes: int


class _Pending(NamedTuple):
    """A call that has been started, where its results go, and the parts that it completes."""

    call: Call
    destination: Float[np.ndarray, "output draw"]
    completed: list[Part]


@dataclasses.dataclass(frozen=True)
class Job:
    """Everything needed to work out any row of a sweep. `chunk` is the size of a part.

    `device` takes the choice of device to the workers of a cluster.
    """

    setup: Setup
    design: Design | SaltelliDesign
    precision: str = "float64"
    chunk: int | None = None
    device: str = dataclasses.field(default_factory=placement.choice)

    def __post_init__(self) -> None:
        if self.chunk is not None and self.chunk < 1:
            raise InputError(f"--chunk is {self.chunk}. Give a whole number of 1 or more.")
        check_parts(self.design.count, self.part_size, self.column_count)

    @property
    def column_count(self) -> int:
        """The numbers in one row: the drawn values and the outputs."""
        return len(self.setup.marginals) + len(self.setup.outputs)

    @property
    def part_size(self) -> int:
        if self.chunk is not None:
            return min(self.chunk, self.design.count)
        size = max(_LEAST_PART_DRAWS, min(_MOST_PART_DRAWS, self.design.count // _FEWEST_PARTS))
        size = min(size, max(_MOST_PART_NUMBERS // self.column_count, 1))
        # Powers of two, so that sweeps of other lengths find the compiled code in the cache.
        return min(_power_of_two_below(size), _power_of_two_above(self.design.count))

    def split(self, gaps: Iterable[range]) -> Iterator[range]:
        """The ranges cut into parts."""
        return (piece for gap in gaps for piece in _pieces(gap, self.part_size))

    def part(self, draws: range, later: int = 0) -> Part:
        """One part, after which about `later` more draws will be asked for."""
        return next(self.parts([draws], lambda done: None, len(draws) + later))

    def parts(self, ranges: Iterable[range], advance: Advance, count: int) -> Iterator[Part]:
        """The parts of `count` draws, in order. The devices work on while the caller has one."""
        batches = self._batches
        ranges = iter(ranges)
        pending: collections.deque[_Pending] = collections.deque()
        not_started = count

        def finished(ahead: int) -> Iterator[Part]:
            """Wait until no more than `ahead` calls are pending."""
            while len(pending) > ahead:
                call, destination, completed = pending.popleft()
                done = destination.shape[1]
                destination[:] = batches.finish(call, done, left=not_started)[:done].T
                advance(done)
                yield from completed

        while True:
            # A part takes several calls on the CPU, and a call on a GPU takes several parts.
            if batches.on_gpu:
                call_size = self._gpu_call
                parts_per_call = max(call_size // self.part_size, 1)
            else:
                call_size = self._cpu_call.draws
                parts_per_call = 1
            group = list(itertools.islice(ranges, parts_per_call))
            if not group:
                break
            values, results, parts = self._unevaluated(group)
            for places in _pieces(range(values.shape[1]), call_size):
                columns = slice(places.start, places.stop)
                # The last draw fills up a short call, so that one shape is compiled.
                draws = np.empty((call_size, len(values)), self.precision)
                draws[: len(places)] = values.T[columns]
                draws[len(places) :] = values[:, -1]
                with jax.enable_x64(self.precision == "float64"):
                    call = batches.start(draws)
                not_started -= len(places)
                is_last = places.stop == values.shape[1]
                pending.append(_Pending(call, results[:, columns], parts if is_last else []))
                yield from finished(_CALLS_AHEAD)
        yield from finished(0)

    def _unevaluated(self, group: list[range]) -> tuple[np.ndarray, np.ndarray, list[Part]]:
        """The values of the draws, room for their outputs, and the parts as views of both."""
        edges = np.cumsum([0, *map(len, group)])
        values = np.empty((len(self.setup.marginals), edges[-1]))
        results = np.empty((len(self.setup.outputs), edges[-1]), self.precision)
        parts = [
            Part(draws, values[:, start:stop], results[:, start:stop])
            for draws, (start, stop) in zip(group, itertools.pairwise(edges), strict=True)
        ]
        for part in parts:
            part.values[:] = self.design.values(part.draws).T
        return values, results, parts

    @functools.cached_property
    def _cpu_call(self) -> _CpuCall:
        """Calls of equal size that together cover a part."""
        cores = len(placement.cpus()) or 1
        calls = math.ceil(self.part_size / (cores * _DRAWS_PER_CORE))
        per_core = math.ceil(self.part_size / (calls * cores))
        lanes = min(_CPU_LANES, per_core)
        if self.setup.has_lanes:
            # One chunk of the loop, whose results are then summarised without a copy.
            lanes = min(lanes, cpu_lanes(np.dtype(self.precision).itemsize))
        return _CpuCall(cores * lanes * math.ceil(per_core / lanes), lanes)

    @functools.cached_property
    def _gpu_call(self) -> int:
        """The draws in a call on the GPUs: whole parts, unless one is more than they take."""
        most = self._batches.gpu_batch()
        if self.chunk is not None:
            return min(self.part_size, most)
        within_memory = _MOST_NUMBERS_PER_CALL // self.column_count
        most = min(most, within_memory, _power_of_two_above(self.design.count))
        return max(most // self.part_size, 1) * self.part_size

    @functools.cached_property
    def _batches(self) -> Batches:
        """Kept, so that the parts which a worker gets one by one count as one job."""
        experiment = jax.tree.map(
            lambda x: np.asarray(x, self.precision) if eqx.is_inexact_array(x) else x,
            self.setup.experiment,
        )
        return Batches(_outputs, experiment, self._cpu_call.lanes, GPU_LANES, copy=True)


def _pieces(draws: range, size: int) -> Iterator[range]:
    return (draws[start : start + size] for start in range(0, len(draws), size))


def _power_of_two_below(number: int) -> int:
    """The greatest one that is at most `number`."""
    return 1 << (number.bit_length() - 1)


def _power_of_two_above(number: int) -> int:
    """The least one that is at least `number`."""
    return 1 << (number - 1).bit_length()


def _outputs(experiment: Experiment, draw: Draw) -> Float[Array, " output"]:
    return experiment(draw)
