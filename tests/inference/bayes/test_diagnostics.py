import numpy as np
import pytest
from scipy import signal, stats

from jaxhiv.inference.bayes import convergence
from jaxhiv.inference.bayes.diagnostics import chain_diagnostics
from jaxhiv.inference.bayes.pareto import smooth
from jaxhiv.inference.bayes.posterior import require_arviz


def chains(correlation, length=1000):
    noise = np.random.default_rng(0).normal(size=(4, length))
    return signal.lfilter([1], [1, -correlation], noise)


@pytest.mark.parametrize("correlation", [-0.3, 0.0, 0.5, 0.9])
def test_effective_size_of_an_autoregression(correlation):
    expected = 800_000 * (1 - correlation) / (1 + correlation)
    assert chain_diagnostics(chains(correlation, 200_000)).ess_bulk == pytest.approx(
        expected, rel=0.08
    )


@pytest.mark.parametrize("correlation", [0.0, 0.8])
def test_agreement_with_arviz(correlation):
    arviz, draws = require_arviz(), np.exp(chains(correlation, 1001))
    found = chain_diagnostics(draws)
    assert found.r_hat == pytest.approx(float(arviz.rhat(draws)), abs=1e-5)
    assert found.ess_bulk == pytest.approx(float(arviz.ess(draws)), rel=0.02)
    tails = (arviz.ess(draws, method="quantile", prob=share) for share in (0.05, 0.95))
    assert found.ess_tail == pytest.approx(min(map(float, tails)), rel=0.03)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x: x, None),
        (lambda x: x + [[0], [0], [0], [0.5]], "R-hat reaches"),  # noqa: RUF005
        (lambda x: x * [[1], [1], [1], [2]], "R-hat reaches"),
        (lambda x: x + np.linspace(0, 1, 1000), "R-hat reaches"),
        (lambda x: x[:, :60], "effective draws"),
        (lambda x: 0 * x, "never moved"),
    ],
)
def test_the_verdict_on_chains(spoil, message):
    draws = spoil(chains(0))
    mixed = {"x": chain_diagnostics(draws)}
    facts = {"chains": 4, "draws": draws.shape[1], "divergences": 0} | convergence.extremes(mixed)
    rows = convergence.diagnostic_rows(mixed, {"x": {}}, ("x",), {})
    reason = convergence.reason(facts, rows, draws.reshape(-1, 1))
    assert reason is None if message is None else message in reason


def test_what_is_constant_or_undefined_is_not_judged():
    x = chains(0)
    draws = np.stack([x, 1 + 1e-15 * x.cumsum(1), x * np.nan, np.where(x > 2, np.inf, x)], axis=-1)
    np.testing.assert_array_equal(
        np.isnan(chain_diagnostics(draws).r_hat), [False, True, True, False]
    )


@pytest.mark.parametrize("shape", [0.3, 1.0])
def test_pareto_k_of_a_pareto_law(shape):
    ratios = stats.pareto(1 / shape).rvs(400_000, random_state=0)
    assert smooth(np.log(ratios)).pareto_k == pytest.approx(shape, abs=0.12)
