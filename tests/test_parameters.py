import numpy as np
import pytest

from jaxhiv import InputError
from jaxhiv.durations import Exponential, Mixture, Weibull
from jaxhiv.parameters import POSITIVE, SIMPLEX

MIXTURE = Mixture((Weibull(2.0, 9.0), Exponential(0.5)), np.array([0.25, 0.75]))


def test_nested_parameters_have_dotted_names_and_are_replaced_by_them():
    changed = MIXTURE.replace({"components.0.scale": 4.0}).parameters()
    assert set(changed) == {
        "components.0.shape",
        "components.0.scale",
        "components.1.rate",
        "weights",
    }
    assert changed["components.0.scale"] == 4
    assert MIXTURE.components[0].scale == 9


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"weigths": 0.5}, "Did you mean 'weights'"),
        ({"weights": np.ones(3) / 3}, r"has shape \(2,\)"),
        ({"weights": [0.5, 0.6]}, "sum to 1"),
        ({"components.1.rate": 0}, "above 0"),
        ({"components.1.rate": np.nan}, "not nan"),
    ],
)
def test_a_wrong_replacement_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        MIXTURE.replace(change)


@pytest.mark.parametrize("rule", [POSITIVE, SIMPLEX])
def test_free_coordinates_lead_back_to_the_value(rule):
    value = np.array([0.2, 0.3, 0.5])
    np.testing.assert_allclose(rule.from_free(rule.to_free(value)), value)
