"""Panel data, laid out so that the likelihood is a few dense operations.

By the Markov property a history falls into independent stretches, each from a visit at which the
state is known to the next such visit. Only censored states make a stretch longer than one step.
Equal stretches are counted once, and those that differ only in their gaps share a block.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxhiv.numerics.compiler.padding import padded_length
from jaxhiv.programs import is_keeping

# A block's own cost, in steps.
_BLOCK_COST = 40
_WIDTHS = tuple(2**power for power in range(11))
# The work done at once, in steps of a model with four states. It bounds memory.
_CHUNK_COST = 8192

Values = np.ndarray | Array
Index = Int[np.ndarray, " item"]


class Steps(NamedTuple):
    """One row for each pair of successive visits, in order of subject and time.

    `start` is the state at the first visit, or -1 if that is censored. `seen` says what the second
    showed, as a row of `possible`; with `exact`, that state was entered at that very time.
    """

    subject: Int[np.ndarray, " step"]
    start: Int[np.ndarray, " step"]
    seen: Int[np.ndarray, " step"]
    exact: Bool[np.ndarray, " step"]
    gap: Float[np.ndarray, " step"]
    covariates: Float[np.ndarray, "step covariate"]
    possible: Bool[np.ndarray, "sighting state"]


class Chunks(NamedTuple):
    """Stretches padded to one length. Unused places have weight 0, and unused steps gap 0."""

    covariates: Float[Values, "*chunk step block covariate"]
    seen: Int[Values, "*chunk step block"]
    exact: Bool[Values, "*chunk step block"]
    gap: Float[Values, "*chunk step block place"]
    start: Int[Values, "*chunk block"]
    weight: Float[Values, "*chunk block place"]


class StepBlocks(NamedTuple):
    """Stretches of like length: their chunks, whose each one is, and where it went."""

    chunks: Chunks
    subject: Int[Values, " stretch"]
    place: Int[Values, " stretch"]


class Panel(eqx.Module):
    """The data of a `StageModel`. The last row of `possible` allows every state.

    With `series_only`, the likelihood is NaN where a gap holds more than 30 expected moves.
    """

    blocks: tuple[StepBlocks, ...]
    possible: Float[Values, "sighting state"]
    moves_seen: Float[Values, "state state"]
    time_seen: Float[Values, " state"]
    subjects: int = eqx.field(static=True)
    series_only: bool = eqx.field(static=True, default=False)

    def cost(self) -> float:
        """The work of one likelihood, in steps of a model with four states."""
        shapes = (np.shape(own.chunks.gap) for own in self.blocks)
        steps = sum(np.prod(shape[:-1]) * (_BLOCK_COST + shape[-1]) for shape in shapes)
        return float(steps * (self.possible.shape[1] / 4) ** 2)

    def anonymous(self) -> "Panel":
        """The panel without whose each stretch is, which only `predict` and resampling need.

        The shapes that are left are padded, so panels of similar size share their compiled code.
        """
        nobody = np.zeros(0, int)
        blocks = tuple(StepBlocks(own.chunks, nobody, nobody) for own in self.blocks)
        return dataclasses.replace(self, blocks=blocks, subjects=0)


def arrange(steps: Steps) -> Panel:
    """Lay out the steps, of which each subject's first must start in a known state."""
    count = steps.possible.shape[1]
    subjects, subject = np.unique(steps.subject, return_inverse=True)
    # Gaps that differ only by the rounding of a subtraction become equal, and are counted once.
    digits, powers = np.frexp(steps.gap)
    steps = steps._replace(subject=subject, gap=np.ldexp(np.round(digits * 2**38), powers - 38))
    first = np.flatnonzero(steps.start >= 0)
    lengths = np.diff(first, append=len(steps.gap))
    # Lengths within a factor of four share a layout, which limits both padding and compilation.
    kinds = np.ceil(np.log2(lengths) / 2)
    blocks = tuple(
        _blocks(steps, first[kinds == kind], lengths[kinds == kind]) for kind in np.unique(kinds)
    )
    pairs = np.bincount(
        steps.start[first] * len(steps.possible) + steps.seen[first],
        minlength=count * len(steps.possible),
    ).reshape(count, -1)
    known = steps.possible & (steps.possible.sum(axis=1, keepdims=True) == 1)
    return Panel(
        blocks,
        np.vstack([steps.possible, np.ones(count)]),
        pairs @ known.astype(float),
        np.bincount(steps.start[first], steps.gap[first], count),
        len(subjects),
    )


def _blocks(steps: Steps, first: Index, lengths: Index) -> StepBlocks:
    offsets = np.arange(lengths.max())
    real = offsets < lengths[:, None]
    rows = first[:, None] + np.minimum(offsets, lengths[:, None] - 1)
    covariates, start = steps.covariates[rows], steps.start[first]
    gap, exact = steps.gap[rows] * real, steps.exact[rows] & real
    seen = np.where(real, steps.seen[rows], len(steps.possible))

    pattern = _ranks(start, *(2 * seen + exact).T, *covariates.reshape(len(first), -1).T)
    kind = _ranks(pattern, *gap.T)
    example = np.empty(kind.max() + 1, int)
    example[kind] = np.arange(len(first))
    sizes = np.bincount(pattern[example])
    width = min(_WIDTHS, key=lambda width: (-(-sizes // width)).sum() * (_BLOCK_COST + width))
    needed = -(-sizes // width)
    skipped = (np.cumsum(needed) - needed) * width - (np.cumsum(sizes) - sizes)
    place = np.arange(len(example)) + skipped[pattern[example]]

    work = needed.sum() * (_BLOCK_COST + width) * len(offsets) * (steps.possible.shape[1] / 4) ** 2
    # Coarser padding costs time, and pays only in a command, which keeps its programs.
    choices = 2 if is_keeping() else 4
    per_chunk = padded_length(-(-needed.sum() // int(np.ceil(work / _CHUNK_COST))), choices)
    shape = (-(-needed.sum() // per_chunk), per_chunk, width)

    def laid_out(values: np.ndarray, unused: float = 0) -> np.ndarray:
        spread = np.full((np.prod(shape), *values.shape[1:]), unused, values.dtype)
        spread[place] = values[example]
        spread = spread.reshape(*shape, *values.shape[1:])
        return np.moveaxis(spread, 3, 1) if values.ndim > 1 else spread

    chunks = Chunks(
        covariates=laid_out(covariates)[:, :, :, 0],
        seen=laid_out(seen, len(steps.possible))[..., 0],
        exact=laid_out(exact)[..., 0],
        gap=laid_out(gap),
        start=laid_out(start)[..., 0],
        weight=laid_out(np.bincount(kind)[kind].astype(float)),
    )
    # Copies, so that the padded arrays behind the slices can be freed.
    return StepBlocks(Chunks(*(part.copy() for part in chunks)), steps.subject[first], place[kind])


def _ranks(*columns: np.ndarray) -> Index:
    """The place of each row among the distinct rows, sorted with the first column leading."""
    order = np.lexsort(columns[::-1])
    changes = np.any([np.diff(column[order]) != 0 for column in columns], axis=0)
    ranks = np.empty(len(order), int)
    ranks[order] = np.concatenate([[0], np.cumsum(changes)])
    return ranks
