"""Evaluating ranges of draws on every device of this process."""

import collections
import dataclasses
import functools
import itertools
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
_CPU_LANES, _DRAWS_PER_CORE = 56, 2048
# A call on a GPU takes several parts, up to this many values and outputs.
_MOST_NUMBERS_PER_CALL = 2**25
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
        size = max(_LEAST_DRAWS, min(_MOST_DRAWS, self.design.count // _FEWEST_PARTS))
        size = min(
            size, _MOST_NUMBERS // (len(self.setup.outputs) + len(self.setup.marginals)) or 1
        )
        # Powers of two, so that sweeps of other lengths find the compiled code in the cache.
        return min(1 << (size.bit_length() - 1), 1 << (self.design.count - 1).bit_length())

    def split(self, gaps: Iterable[range]) -> Iterator[range]:
        """The ranges cut into parts."""
        return (piece for gap in gaps for piece in _pieces(gap, self.part_size))

    def part(self, draws: range, later: int = 0) -> Part:
        """One part, after which about `later` more draws will be asked for."""
        return next(self.parts([draws], lambda done: None, len(draws) + later))

    def parts(self, ranges: Iterable[range], advance: Advance, count: int) -> Iterator[Part]:
        """The parts of `count` draws, in order. The devices work on while the caller has one."""
        batches, ranges = self._batches, iter(ranges)
        pending: collections.deque[tuple[Call, np.ndarray, list[Part]]] = collections.deque()

        def finished(ahead: int) -> Iterator[Part]:
            while len(pending) > ahead:
                call, destination, completed = pending.popleft()
                done = destination.shape[1]
                destination[:] = batches.finish(call, done, left=count)[:done].T
                advance(done)
                yield from completed

        while True:
            size = self._gpu_call if batches.on_gpu else self._cpu_call[0]
            group = list(
                itertools.islice(ranges, max(size // self.part_size, 1) if batches.on_gpu else 1)
            )
            if not group:
                break
            values, results, parts = self._unevaluated(group)
            for places in _pieces(range(values.shape[1]), size):
                columns = slice(places.start, places.stop)
                # Every call has one shape, so it compiles once.
                draws = np.empty((size, len(values)), self.precision)
                draws[: len(places)], draws[len(places) :] = values.T[columns], values[:, -1]
                with jax.enable_x64(self.precision == "float64"):
                    call = batches.start(draws)
                count -= len(places)
                is_last = places.stop == values.shape[1]
                pending.append((call, results[:, columns], parts if is_last else []))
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
    def _cpu_call(self) -> tuple[int, int]:
        """The draws in a call on the CPU, which divide a part evenly, and those under a `vmap`."""
        cores = len(placement.cpus()) or 1
        calls = -(-self.part_size // (cores * _DRAWS_PER_CORE))
        per_core = -(-self.part_size // (calls * cores))
        lanes = min(_CPU_LANES, per_core)
        if self.setup.has_lanes:
            # One chunk of the loop, whose results are then summarised without a copy.
            lanes = min(lanes, cpu_lanes(np.dtype(self.precision).itemsize))
        return cores * (per_core + -per_core % lanes), lanes

    @functools.cached_property
    def _gpu_call(self) -> int:
        """The draws in a call on the GPUs: whole parts, unless one is more than they take."""
        most = self._batches.gpu_batch()
        if self.chunk is not None:
            return min(self.part_size, most)
        width = len(self.setup.outputs) + len(self.setup.marginals)
        most = min(most, _MOST_NUMBERS_PER_CALL // width, 1 << (self.design.count - 1).bit_length())
        return max(most // self.part_size, 1) * self.part_size

    @functools.cached_property
    def _batches(self) -> Batches:
        """Kept, so that the parts which a worker gets one by one count as one job."""
        experiment = jax.tree.map(
            lambda x: np.asarray(x, self.precision) if eqx.is_inexact_array(x) else x,
            self.setup.experiment,
        )
        return Batches(_outputs, experiment, self._cpu_call[1], GPU_LANES, copy=True)


def _pieces(whole: range, size: int) -> Iterator[range]:
    return (whole[start : start + size] for start in range(0, len(whole), size))


def _outputs(experiment: Experiment, draw: Draw) -> Float[Array, " output"]:
    return experiment(draw)
