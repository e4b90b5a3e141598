"""The data of the incubation model."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxhiv.errors import InputError

ByRow = Float[Array, " row"]

# Longer data are summed this many rows at a time, so that memory does not grow with them.
CHUNK = 2048
_FEWEST_ROWS = 16
# Up to this many people a row, resampling them one by one is quicker than a multinomial draw.
_MOST_PEOPLE_A_ROW = 32


class Observations(eqx.Module):
    """Rows of `count` people whose onset came in (lower, upper], or at `lower` if the ends meet.

    They could be seen only if it came in (truncated_below, truncated_above]. Exposure lies between
    0 and `window`, and every time counts from that 0. A part that no row needs is None, and costs
    nothing. Build this with `observations`, which pads it with rows of count 0.
    """

    lower: ByRow
    upper: ByRow
    count: ByRow
    truncated_below: ByRow | None
    truncated_above: ByRow | None
    window: ByRow | None
    covariates: Float[Array, "row covariate"] | None
    has_exact: bool = eqx.field(static=True)
    has_censored: bool = eqx.field(static=True)
    most_people: int = eqx.field(static=True)

    def resampled(self, key: PRNGKeyArray) -> Self:
        """As many people again, drawn from these with replacement."""
        people = jnp.round(self.count.sum())
        if self.most_people:
            ends = jnp.cumsum(self.count)
            picks = ends[-1] * jax.random.uniform(key, (self.most_people,))
            rows = jnp.searchsorted(ends, picks, side="right")
            count = jnp.zeros_like(self.count).at[rows].add(jnp.arange(self.most_people) < people)
        else:
            count = jax.random.multinomial(key, people, self.count / self.count.sum())
        return eqx.tree_at(lambda old: old.count, self, count)


def observations(
    lower: ArrayLike,
    upper: ArrayLike,
    *,
    count: ArrayLike = 1.0,
    truncated_below: ArrayLike = -np.inf,
    truncated_above: ArrayLike = np.inf,
    window: ArrayLike = 0.0,
    covariates: Float[ArrayLike, "row covariate"] | None = None,
) -> Observations:
    """Observations from plain arrays, in their order. An open end is infinite.

    Each interval is cut to its truncation window. A lower end of 0 is open, which matters only to
    a distribution with mass below 0. The rows are padded to one of a few lengths, so that files of
    similar size share their compiled code.
    """
    arguments: list[Any] = [lower, upper, count, truncated_below, truncated_above, window]
    columns: Any = np.broadcast_arrays(
        *(np.atleast_1d(np.asarray(part, float)) for part in arguments)
    )
    low, high, people, below, above, width = columns
    design: Any = None if covariates is None else np.asarray(covariates, float)
    exact = low == high
    below = np.where(below == 0, -np.inf, below)
    low = np.maximum(np.where((low == 0) & ~exact, -np.inf, low), below)
    high = np.minimum(high, above)
    possible = np.where(exact, low == high, low < high) & (below < above) & (width >= 0)
    wrong = ~(people >= 0) | ((people > 0) & ~possible)
    if wrong.any():
        raise InputError(
            f"Observation {wrong.argmax()} is impossible. Give a count of 0 or more, and an "
            "interval whose ends are in order and that reaches into its truncation window."
        )
    if not people.any():
        raise InputError("There are no observations. Give at least one with a count above 0.")

    # Rows that hold nobody copy one that is known to be possible.
    rows = np.full(padded(len(people)), people.argmax())
    used = np.flatnonzero(people)
    rows[used] = used
    truncated = np.isfinite(below[used]).any() or np.isfinite(above[used]).any()
    most_people = padded(max(round(people.sum()), len(rows)))
    return Observations(
        lower=low[rows],
        upper=high[rows],
        count=np.pad(people, (0, len(rows) - len(people))),  # type: ignore[arg-type]
        truncated_below=below[rows] if truncated else None,
        truncated_above=above[rows] if truncated else None,
        window=width[rows] if width[used].any() else None,
        covariates=None if design is None else design[rows],
        has_exact=bool(exact[used].any()),
        has_censored=bool((~exact[used]).any()),
        most_people=most_people if most_people <= _MOST_PEOPLE_A_ROW * len(rows) else 0,
    )


def padded(rows: int) -> int:
    """The padded length: a power of 2 or three quarters of one, or else whole chunks."""
    if rows > CHUNK:
        return -(-rows // CHUNK) * CHUNK
    power = 1 << (rows - 1).bit_length()
    three_quarters = 3 * power // 4
    return max(_FEWEST_ROWS, three_quarters if rows <= three_quarters else power)
