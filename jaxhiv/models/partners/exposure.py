"""How long a partner was exposed to each stage, when the index case's infection date is unknown.

An index case whose incubation lasts X spends fixed shares of it in stages 1, 2 and 3. Looking back
from the AIDS diagnosis, a stage and those after it then cover a time c X, of which a partner who
was there for the last u saw min(u, c X). All else follows from the restricted mean E min(X, t):

    E min(u, c X) = c E min(X, u / c),    E min(X, t) = integral of the survival from 0 to t
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxhiv.durations import Duration
from jaxhiv.programs import jit

Averaging = Literal["rate", "probability"]
ByCouple = Float[Array, " couple"]

_CELLS = 2048
# The nodes in each range of incubation times, between those at which the partnership begins just as
# a stage does.
_NODES = (32, 4, 24)
_NEVER = 1e12
_INSTANT = 1e-9
_BATCH = 2048


class Couples(NamedTuple):
    """Times count from the index case's AIDS diagnosis; -inf and inf stand for no such test.

    With probability `chances`, the shares `in_stages` of the time `before` were spent with an index
    case in stages 1 to 3. `contacts` and `outside_risk` multiply the rates from within and from
    outside the couple. A row stands for `count` equal couples, and `rows` gives each couple's row.
    """

    in_stages: Float[Array, "#couple node 3"]
    chances: Float[Array, "couple node"]
    before: ByCouple
    after: ByCouple
    last_negative: ByCouple
    first_positive: ByCouple
    group: Int[Array, " couple"]
    contacts: ByCouple
    outside_risk: ByCouple
    count: ByCouple  # type: ignore[assignment]
    rows: Int[Array, " member"]


@jit
def couples(
    before: Float[ArrayLike, " couple"],
    after: ArrayLike,
    last_negative: ArrayLike,
    first_positive: ArrayLike,
    *,
    incubation: Duration,
    stage_shares: Float[ArrayLike, " 3"],
    averaging: Averaging = "rate",
    group: ArrayLike = 0,
    contacts: ArrayLike = 1.0,
    outside_risk: ArrayLike = 1.0,
) -> Couples:
    """The data of a `PartnerModel`, differentiable in the incubation and the shares.

    Averaging the "rate" over the incubation is the method of Longini and others. Averaging the
    "probability" of escaping infection is exact, since each index case has one incubation time.
    """
    exposed = jnp.asarray(before, float)
    # c for each stage: the share of the incubation that it and the later stages take.
    share_from_stage = jnp.cumsum(jnp.asarray(stage_shares)[::-1])[::-1]
    restricted_mean = _restricted_mean(
        incubation, jnp.maximum(exposed.max() / share_from_stage[-1], 1e-6)
    )
    length = jnp.maximum(exposed, _INSTANT)[:, None]
    if averaging == "rate":
        covered = (share_from_stage * restricted_mean(length / share_from_stage) / length)[:, None]
        chances = jnp.ones((len(exposed), 1))
    else:
        # The nodes are incubation times, as multiples of each couple's length of exposure. They
        # run evenly from 0 to the first stage's 1 / c, and on to each later one's. At 1 / c the
        # partnership began just as that stage did.
        break_indices = np.cumsum([0, *_NODES])
        blend = [
            np.interp(np.arange(break_indices[-1] + 1), break_indices, row) for row in np.eye(4)[1:]
        ]
        nodes = (1 / share_from_stage) @ np.array(blend)
        covered = jnp.minimum(nodes[:, None] * share_from_stage, 1)[None]

        def chances_of(months: Float[Array, " 1"]) -> Float[Array, " node"]:
            """Weights that average exactly any function that is linear between the nodes.

            w[j] = S[j - 1] - S[j], where S[j] is the mean survival from node j to the next, with 1
            before the first node and 0 after the last.
            """
            mean_survival = jnp.diff(restricted_mean(months * nodes)) / jnp.diff(months * nodes)
            return jnp.maximum(-jnp.diff(mean_survival, prepend=1, append=0), 0)

        chances = over_couples(chances_of, length)
    in_stages = jnp.maximum(-jnp.diff(covered, append=0), 0)
    rows = jnp.arange(len(exposed))
    count = 1.0
    by_couple = jnp.broadcast_arrays(
        exposed, after, last_negative, first_positive, group, contacts, outside_risk, count
    )
    return Couples(in_stages, chances, *by_couple, rows)  # type: ignore[call-arg]


def over_couples(function: Callable[[Any], Array], rows: Any) -> Array:
    """Map over couples in batches, recomputed for derivatives, so that memory stays bounded."""
    if len(jax.tree.leaves(rows)[0]) <= _BATCH:
        return jax.vmap(function)(rows)
    return jax.lax.map(jax.checkpoint(lambda row: function(row)), rows, batch_size=_BATCH)


def _restricted_mean(incubation: Duration, longest: Array) -> Callable[[Array], Array]:
    """E min(X, t) up to `longest`, among those who do get AIDS, as every index case did."""
    grid = longest * np.linspace(0, 1, _CELLS + 1) ** 2
    widths = jnp.diff(grid)
    survival = incubation.survival(jnp.hstack([grid, grid[:-1] + widths / 2, _NEVER]))
    survival = (survival[:-1] - survival[-1]) / (1 - survival[-1])
    edges, middle = survival[: _CELLS + 1], survival[_CELLS + 1 :]
    left, right = edges[:-1], edges[1:]
    integrals = jnp.cumulative_sum(widths * (left + 4 * middle + right) / 6, include_initial=True)

    def at(t: Array) -> Array:
        """Simpson's rule, with the last cell's parabola integrated part of the way."""
        cell = jnp.minimum((jnp.sqrt(t / longest) * _CELLS).astype(int), _CELLS - 1)
        fraction = (t - grid[cell]) / widths[cell]
        # The parabola passes through a, b and c at the cell's start, middle and end.
        a, b, c = left[cell], middle[cell], right[cell]
        mean_height = a + fraction * (4 * b - 3 * a - c) / 2 + fraction**2 * 2 * (a - 2 * b + c) / 3
        return integrals[cell] + widths[cell] * fraction * mean_height

    return at
