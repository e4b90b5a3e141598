"""Sums and ratios of sums over groups, against closed forms and simulation."""

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from jaxhiv.inference.options import Interval, Intervals, Uncertainty
from jaxhiv.inference.totals import Sums, sum_intervals
from jaxhiv.parameters import REAL

RATIO = {"share": ("part", "whole")}
NAMES = ("part", "whole")


def drawn(options, **draws):
    """A group whose estimates are the means of its draws."""
    draws = {name: np.array(values, float) for name, values in draws.items()}
    by_name = {
        name: Interval.of_draws(values.mean(axis=0), values, options)
        for name, values in draws.items()
    }
    return Intervals(by_name, draws=draws)


def test_limits_without_draws_add_in_squares_on_each_side():
    def group(*numbers):
        return Intervals({"part": Interval(*np.array(numbers, float))})

    groups = {"a": group(10, 3, 7, 15), "b": group(20, 4, 16, 32), "apart": group(9, 9, 0, 99)}
    total = sum_intervals(groups, Sums(["part"], groups=["a", "b"]), Uncertainty())
    assert_allclose(total["part"], [30, 5, 25, 43])


def test_the_error_of_a_ratio_of_sums_matches_simulation():
    random, options = np.random.default_rng(0), Uncertainty()
    groups, parts, wholes = {}, 0, 0
    for name, (part_mean, rest_mean) in {"a": (300, 700), "b": (900, 200)}.items():
        part = random.normal(part_mean, 10, 200_000)
        whole = part + random.normal(rest_mean, 20, 200_000)
        groups[name] = Intervals(drawn(options, part=part, whole=whole, share=part / whole).by_name)
        parts, wholes = parts + part, wholes + whole
    sums = Sums(NAMES, RATIO, normal_ranges=dict.fromkeys([*NAMES, "share"], REAL))
    share = sum_intervals(groups, sums, options)["share"]
    assert_allclose(share.se, np.std(parts / wholes), rtol=0.01)
    assert_allclose(share.limits, np.quantile(parts / wholes, options.tails), rtol=0.002)


def test_a_ratio_is_that_of_the_estimates_unless_the_draws_are_a_posterior():
    def share(method):
        options = Uncertainty(method)
        group = drawn(options, part=[1, 2, 6], whole=[10, 10, 10])
        return sum_intervals({"a": group, "b": group}, Sums(NAMES, RATIO), options)["share"].value

    assert_allclose([share("bootstrap"), share("importance")], [0.3, 0.2])


def test_a_group_without_an_upper_limit_leaves_the_total_without_one():
    options = Uncertainty("bootstrap")
    bounded = drawn(options, part=[[1, 1], [2, 2], [3, 3]])
    opened = {"part": bounded["part"]._replace(upper=np.array([3, np.inf]))}
    groups = {"a": bounded, "b": Intervals(opened, draws=bounded.draws)}
    total = sum_intervals(groups, Sums(["part"]), options)
    assert_array_equal(np.isinf(total["part"].upper), [False, True])
