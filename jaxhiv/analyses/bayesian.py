"""The posterior of any fit, drawn here or in a user's own NumPyro model."""

from collections.abc import Iterable

from jaxhiv.analyses.common import read_options
from jaxhiv.errors import InputError
from jaxhiv.inference.bayes.embedding import Embedded
from jaxhiv.inference.bayes.posterior import Posterior
from jaxhiv.inference.bayes.sampling import draw_posterior
from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.options import BAYESIAN
from jaxhiv.inference.uncertainty import can_sample
from jaxhiv.io.priors import PriorSource, read_priors
from jaxhiv.options.common import IntervalOptions


def sample_posterior(
    fitted: Fit,
    *,
    priors: PriorSource | None = None,
    method: str = "nuts",
    draws: int = 1000,
    seed: int = 0,
) -> Posterior:
    """Draw from a fit's posterior by "nuts", "svi" or "importance". Look at its `reason` first.

    Args:
        fitted: What `jaxhiv.fit` returns, or an analysis's `result.fit`.
        priors: A TOML file, or a mapping from parameters to NumPyro distributions.
        draws: Their number, in each of four chains for "nuts". That method runs Hamiltonian chains
            in lock step, and NUTS itself where those fail.
    """
    _check_fit(fitted)
    if method not in BAYESIAN:
        raise InputError(
            f"There is no method '{method}' for a posterior. Give nuts, svi or importance."
        )
    options = read_options(
        IntervalOptions(uncertainty=method, draws=draws, seed=seed, priors=priors)
    )
    if fitted.reason and not can_sample(fitted, options):
        raise InputError(f"There is no optimum to start from. {fitted.reason}")
    return draw_posterior(fitted, options, {})


def numpyro_model(
    fitted: Fit,
    name: str = "model",
    *,
    inputs: Iterable[str] = (),
    priors: PriorSource | None = None,
) -> Embedded:
    """A fit's model and data as a NumPyro model, to run alone or to call inside your own.

    Args:
        fitted: What `jaxhiv.fit` returns, or an analysis's `result.fit`.
        name: The prefix of its sites.
        inputs: Parameters, free or not, whose values your model supplies in each call.
        priors: For the other free parameters, in place of the defaults.
    """
    _check_fit(fitted)
    return Embedded.of(fitted, name, inputs, read_priors(priors))


def _check_fit(fitted: object) -> None:
    if not isinstance(fitted, Fit):
        raise InputError(
            f"Give one fit, not a {type(fitted).__name__}: result.fit, or result.fit[GROUP] where "
            "groups were fitted apart."
        )
