"""The check that withholds impossible limits."""

import numpy as np
from numpy.testing import assert_array_equal

from jaxhiv.inference.impossible import Repair, keeps_order, put_in_order, withhold_impossible
from jaxhiv.inference.options import Interval, Intervals
from jaxhiv.models.base import Order
from jaxhiv.parameters import PROBABILITY, RATE

NAN = np.nan


def checked(order, constraints=None, **limits):
    by_name = {
        name: Interval(np.mean(pair, axis=0), np.ones(len(pair[0])), *np.array(pair, float))
        for name, pair in limits.items()
    }
    return withhold_impossible(Intervals(by_name), constraints or {}, order)


def test_possible_limits_stand_and_rounding_is_put_right():
    result = checked(Order(rising=("a",)), {"a": RATE}, a=([0, 2, 2 - 1e-7], [5, 6, 9]))
    assert_array_equal(result["a"][2:], [[0, 2, 2], [5, 6, 9]])
    assert not result.warnings


def test_limits_out_of_range_or_crossed_are_withheld():
    result = checked(Order(), {"a": PROBABILITY}, a=([-0.1, 0.2, 0.6], [0.5, 1.2, 0.4]))
    assert_array_equal(result["a"][2:], [[NAN, 0.2, NAN], [0.5, NAN, NAN]])
    assert "between 0 and 1" in result.warnings[0] and "above the upper" in result.warnings[1]


def test_limits_out_of_order_are_withheld_with_the_reason():
    order = Order(("ever",), (("living", "ever"),), {"ever": np.array([0, 0, 0, 5])})
    result = checked(order, ever=([1, 3, 2, 4], [8, 9, 10, 11]), living=([1] * 4, [7, 12, 9, 9]))
    assert_array_equal(result["ever"][2:], [[1, 3, NAN, NAN], [8, NAN, 10, 11]])
    assert_array_equal(result["living"].upper, [7, NAN, 9, 9])
    for reason, warning in zip(("fall", "exceed", "too low"), result.warnings, strict=True):
        assert reason in warning


def test_widening_keeps_the_order_and_moves_no_more_than_it_must():
    limits = {"ever": ([1, 3, 2.5], [8, 9, 10]), "living": ([1, 2.8, 1], [7, 12, 9])}
    order = Order(("ever",), (("living", "ever"),), {"ever": np.array([2, 2, 2])})
    wide = put_in_order(checked(Order(), **limits).by_name, order)
    assert_array_equal(wide["ever"][2:], [[2, 2.5, 2.5], [8, 12, 12]])
    assert_array_equal(wide["living"][2:], [[1, 2.5, 1], [7, 12, 9]])
    assert keeps_order(wide, order)


def test_raising_lifts_the_whole_to_its_part_and_leaves_missing_limits_missing():
    limits = {"ever": ([1, 2, 2.5, NAN], [8, 9, 10, 20]), "living": ([1, 2.8, 1, 4], [7, 12, 9, 9])}
    order = Order(("ever",), (("living", "ever"),), {"ever": np.array([2, 2, 2, 2])})
    raised = put_in_order(checked(Order(), **limits).by_name, order, Repair.RAISE)
    assert_array_equal(raised["ever"].limits, [[2, 2.8, 2.8, NAN], [8, 12, 12, 20]])
    assert_array_equal(raised["living"].limits, limits["living"])
