"""Panel data, laid out so that the likelihood is a few dense operations.

By the Markov property a history falls into independent stretches, each from a visit at which the
state is known to the next such visit. Only censored states make a stretch longer than one step.
Equal stretches are counted once, and those that differ only in their gaps share a block.
"""

import dataclasses
from typing import Any, NamedTuple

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
# Gaps are rounded to this many binary digits.
_GAP_BITS = 38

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
    """Stretches of similar length: their chunks, and each stretch's subject and place in them."""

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
        shapes = (np.shape(blocks.chunks.gap) for blocks in self.blocks)
        steps = sum(np.prod(shape[:-1]) * (_BLOCK_COST + shape[-1]) for shape in shapes)
        return float(steps * (self.possible.shape[1] / 4) ** 2)

    def anonymous(self) -> "Panel":
        """The panel without each stretch's subject, which only `predict` and resampling need.

        The shapes that are left are padded, so panels of similar size share their compiled code.
        """
        nobody = np.zeros(0, int)
        blocks = tuple(StepBlocks(original.chunks, nobody, nobody) for original in self.blocks)
        return dataclasses.replace(self, blocks=blocks, subjects=0)


def arrange(steps: Steps) -> Panel:
    """Lay out the steps, of which each subject's first must start in a known state."""
    states = steps.possible.shape[1]
    subjects, subject = np.unique(steps.subject, return_inverse=True)
    # Gaps that differ only by the rounding of a subtraction become equal, and are counted once.
    digits, powers = np.frexp(steps.gap)
    gap = np.ldexp(np.round(digits * 2**_GAP_BITS), powers - _GAP_BITS)
    steps = steps._replace(subject=subject, gap=gap)
    first = np.flatnonzero(steps.start >= 0)
    lengths = np.diff(first, append=len(steps.gap))
    # Lengths within a factor of four share a layout, which limits both padding and compilation.
    length_classes = np.ceil(np.log2(lengths) / 2)
    blocks = tuple(
        _blocks(
            steps, first[length_classes == length_class], lengths[length_classes == length_class]
        )
        for length_class in np.unique(length_classes)
    )
    pairs = np.bincount(
        steps.start[first] * len(steps.possible) + steps.seen[first],
        minlength=states * len(steps.possible),
    ).reshape(states, -1)
    known = steps.possible & (steps.possible.sum(axis=1, keepdims=True) == 1)
    return Panel(
        blocks=blocks,
        possible=np.vstack([steps.possible, np.ones(states)]),
        moves_seen=pairs @ known.astype(float),
        time_seen=np.bincount(steps.start[first], steps.gap[first], states),
        subjects=len(subjects),
    )


def _blocks(steps: Steps, first: Index, lengths: Index) -> StepBlocks:
    """Lay out the stretches that begin at the steps `first` and have these `lengths`."""
    offsets = np.arange(lengths.max())
    is_used = offsets < lengths[:, None]
    rows = first[:, None] + np.minimum(offsets, lengths[:, None] - 1)
    covariates = steps.covariates[rows]
    start = steps.start[first]
    gap = steps.gap[rows] * is_used
    exact = steps.exact[rows] & is_used
    sightings = np.where(is_used, steps.seen[rows], len(steps.possible))

    # Stretches of one pattern differ only in their gaps. Those of one kind are equal.
    pattern = _ranks(start, *(2 * sightings + exact).T, *covariates.reshape(len(first), -1).T)
    kind = _ranks(pattern, *gap.T)
    example = np.empty(kind.max() + 1, int)
    example[kind] = np.arange(len(first))
    place, blocks, width = _places_in_blocks(pattern[example])

    work = blocks * (_BLOCK_COST + width) * len(offsets) * (steps.possible.shape[1] / 4) ** 2
    # Coarser padding costs time, and pays only in a command, which keeps its programs.
    choices = 2 if is_keeping() else 4
    per_chunk = padded_length(_divide_up(blocks, int(np.ceil(work / _CHUNK_COST))), choices)
    shape = (_divide_up(blocks, per_chunk), per_chunk, width)

    def laid_out(values: np.ndarray, unused: float = 0) -> np.ndarray:
        spread = np.full((np.prod(shape), *values.shape[1:]), unused, values.dtype)
        spread[place] = values[example]
        spread = spread.reshape(*shape, *values.shape[1:])
        return np.moveaxis(spread, 3, 1) if values.ndim > 1 else spread

    chunks = Chunks(
        covariates=laid_out(covariates)[:, :, :, 0],
        seen=laid_out(sightings, len(steps.possible))[..., 0],
        exact=laid_out(exact)[..., 0],
        gap=laid_out(gap),
        start=laid_out(start)[..., 0],
        weight=laid_out(np.bincount(kind)[kind].astype(float)),
    )
    # Copies, so that the padded arrays behind the slices can be freed.
    return StepBlocks(Chunks(*(part.copy() for part in chunks)), steps.subject[first], place[kind])


def _places_in_blocks(patterns: Index) -> tuple[Index, int, int]:
    """For stretches sorted by pattern: their places, the number of blocks, and a block's width.

    Each pattern begins a new block, and the width is the one that costs least.
    """
    sizes = np.bincount(patterns)
    width = min(_WIDTHS, key=lambda width: _divide_up(sizes, width).sum() * (_BLOCK_COST + width))
    blocks = _divide_up(sizes, width)
    unused_before = (np.cumsum(blocks) - blocks) * width - (np.cumsum(sizes) - sizes)
    return np.arange(len(patterns)) + unused_before[patterns], blocks.sum(), width


def _divide_up(dividend: Any, divisor: int) -> Any:
    """Division of whole numbers, rounded up."""
    return -(-dividend // divisor)


def _ranks(*columns: np.ndarray) -> Index:
    """The place of each row among the distinct rows, sorted with the first column leading."""
    order = np.lexsort(columns[::-1])
    changes = np.any([np.diff(column[order]) != 0 for column in columns], axis=0)
    ranks = np.empty(len(order), int)
    ranks[order] = np.concatenate([[0], np.cumsum(changes)])
    return ranks
