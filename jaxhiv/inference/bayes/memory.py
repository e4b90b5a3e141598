"""The limit on the memory that a posterior's draws take."""

from collections.abc import Callable

from jaxhiv.errors import InputError
from jaxhiv.inference.bayes.chains import CHAINS
from jaxhiv.inference.bayes.hamiltonian import MOST_THINNING
from jaxhiv.inference.bayes.metropolis import MOST_VISITS_PER_DRAW
from jaxhiv.inference.options import Uncertainty
from jaxhiv.options.common import DRAWS

# Of 8 bytes each. Sorting a quantity's draws for its limits takes a further copy of them.
MAX_POSTERIOR_NUMBERS = 300_000_000
# What a transition records besides its point and its gradient.
_STATISTICS_PER_TRANSITION = 5


class TooManyDrawsError(InputError):
    """The draws would take more memory than the limit allows."""


def check_posterior_size(
    options: Uncertainty, parameters: int, count_quantities: Callable[[], int]
) -> None:
    """Refuse more draws than `MAX_POSTERIOR_NUMBERS` can hold, and say how many would fit.

    The default number of draws is always allowed.

    Args:
        parameters: The number of coordinates that are sampled.
        count_quantities: Gives the number of values in one draw's results. It may trace the model,
            so it is called only for more draws than the default.
    """
    if options.draws <= DRAWS:
        return
    quantities = count_quantities()
    numbers_per_draw = _numbers_per_draw(options, parameters, quantities)
    most_draws = max(MAX_POSTERIOR_NUMBERS // numbers_per_draw, DRAWS)
    if options.draws > most_draws:
        raise TooManyDrawsError(
            f"--draws is {options.draws:,}. With {quantities:,} quantities in each draw, the "
            f"posterior could hold {options.draws * numbers_per_draw:,} numbers in memory, and "
            f"the limit is {MAX_POSTERIOR_NUMBERS:,}. Give --draws {most_draws} or fewer."
        )


def _numbers_per_draw(options: Uncertainty, parameters: int, quantities: int) -> int:
    """A draw's results, and the sampler's states behind it if the chains run their longest."""
    if options.uses_chains:
        per_transition = 2 * parameters + _STATISTICS_PER_TRANSITION
        return CHAINS * (quantities + MOST_THINNING * per_transition)
    if options.method == "importance":
        # A visit of its Metropolis chains is a point and its log density.
        return quantities + MOST_VISITS_PER_DRAW * (parameters + 1)
    return quantities + parameters
