"""From a duration to the filter that turns a compartment's entrants into its exits.

    kernel[k] = P(k h < T <= (k + 1) h) exp(-mortality (k + 1/2) h)

The second factor keeps those who died of other causes from progressing as well.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhiv.durations import Duration, Exponential, Mixture, PhaseType, PiecewiseHazard
from jaxhiv.numerics import filters, spectral
from jaxhiv.numerics.compiler.fusion import SHORT_AXIS, on_cpu, stored
from jaxhiv.numerics.matrix_exponential import transition_matrix, with_exit_state
from jaxhiv.numerics.wide_convolution import WideConvolution

# One duration for everyone, or one for each group.
Durations = Duration | tuple[Duration, ...]
Mortality = Float[Array, "#group"]

# Beyond this, a recursion over pairs of stages costs more than the convolution.
_MOST_STAGES = 6


def each(durations: Durations) -> tuple[Duration, ...]:
    """The durations as a tuple, of length 1 if the groups share one."""
    return durations if isinstance(durations, tuple) else (durations,)


def convolution(kernel: Float[Array, "lag #group"], plain: bool) -> filters.Filter:
    """The filter for a kernel of no particular form."""
    if plain:
        return filters.PlainConvolution(kernel)
    if len(kernel) >= spectral.FEWEST_STEPS:
        return spectral.SpectralConvolution(kernel)
    if on_cpu():
        return filters.BlockedConvolution(kernel)
    return WideConvolution(kernel)


def exit_filter(
    durations: Durations, mortality: Mortality, clock: filters.Clock, plain: bool
) -> filters.Filter:
    """The quickest exact filter for these durations, or with `plain` the direct convolution."""
    parts = each(durations)
    step = 1 / clock.steps
    if not plain:
        rates = [mortality] if len(parts) == 1 else jnp.broadcast_to(mortality, len(parts))[:, None]
        recursions = [
            _recursion(part, rate, clock) for part, rate in zip(parts, rates, strict=True)
        ]
        # The groups' recursions can run side by side only if they have one type and shape.
        forms = {
            (type(recursion), *map(jnp.shape, jax.tree.leaves(recursion)))
            for recursion in recursions
        }
        if recursions[0] is not None and len(forms) == 1:
            return jax.tree.map(lambda *leaves: jnp.concatenate(leaves, axis=-1), *recursions)
    count = clock.blocks * clock.steps
    # Or else it is worked out with the draws on the last axis, where XLA may not vectorise it.
    shares = stored(jnp.stack([part.discretise(step, count) for part in parts], axis=-1))
    return convolution(
        shares * _background_survival((np.arange(count) + 0.5) * step, mortality), plain
    )


def _background_survival(years: np.ndarray, mortality: Mortality) -> Float[Array, "lag #group"]:
    return jnp.exp(-mortality * years[:, None].astype(mortality.dtype))


def _recursion(
    duration: Duration, mortality: Mortality, clock: filters.Clock
) -> filters.Filter | None:
    """A recursion that equals the convolution with this duration's kernel, if there is one."""
    step = 1 / clock.steps
    if isinstance(duration, PiecewiseHazard):
        return _windows(duration, mortality, clock)
    if isinstance(duration, Exponential):
        return _geometric(duration.rate[None], jnp.ones_like(duration.rate)[None], mortality, step)
    if isinstance(duration, Mixture) and len(duration.components) <= SHORT_AXIS:
        rates = [part.rate for part in duration.components if isinstance(part, Exponential)]
        if len(rates) == len(duration.components):
            shares = duration.weights / duration.weights.sum()
            return _geometric(jnp.stack(rates), shares, mortality, step)
    if isinstance(duration, PhaseType) and len(duration.exit_rates()) <= _MOST_STAGES:
        return _stages(duration, mortality, step)
    return None


def _geometric(
    rates: Float[Array, " term"], shares: Float[Array, " term"], mortality: Mortality, step: float
) -> filters.GeometricSum:
    """For a mixture of exponentials, kernel[k] = sum over terms of first ratio^k."""
    first = (-jnp.expm1(-rates * step) * shares)[:, None] * jnp.exp(-mortality * step / 2)
    return filters.GeometricSum(first, jnp.exp(-(rates[:, None] + mortality) * step))


def _windows(
    duration: PiecewiseHazard, mortality: Mortality, clock: filters.Clock
) -> filters.Filter | None:
    """For hazards that change at whole years, the kernel is geometric within each year."""
    step = 1 / clock.steps
    if not duration.breaks:
        return _geometric(duration.hazards, jnp.ones_like(duration.hazards), mortality, step)
    if not on_cpu() and clock.blocks * clock.steps < spectral.FEWEST_STEPS:
        return None  # Every step would write every window, and a GPU is bound by its memory.
    breaks = np.rint(duration.breaks).astype(int)
    if not np.allclose(duration.breaks, breaks, rtol=1e-13, atol=0) or breaks[-1] >= SHORT_AXIS:
        return None
    years = np.arange(breaks[-1] + 1)
    hazards = duration.hazards[np.searchsorted(breaks, years, side="right")]
    earlier = np.tri(len(years), k=-1, dtype=hazards.dtype)
    survival = jnp.exp(-jnp.matmul(earlier, hazards, precision="highest"))
    terms = _geometric(hazards, survival, mortality, step)
    first = terms.first * _background_survival(years, mortality)
    return filters.GeometricWindows(first[::-1], terms.ratio[::-1])


def _stages(duration: PhaseType, mortality: Mortality, step: float) -> filters.StagedRecursion:
    """For a phase-type duration, kernel[k] = entry @ transition^k @ readout."""
    with_exit = with_exit_state(duration.generator(), duration.exit_rates())
    moves = transition_matrix(with_exit, step)[:-1, :, None]
    return filters.StagedRecursion(
        entry=duration.initial_shares()[:, None],
        transition=moves[:, :-1] * jnp.exp(-mortality * step),
        readout=moves[:, -1] * jnp.exp(-mortality * step / 2),
    )
