import numpy as np
import pytest

from jaxhiv import Result
from tests.soundness import assert_at_most


def test_the_check_of_order_fails_on_disorder_and_on_a_silent_gap():
    silent = Result(model="any", title="")
    warned = Result(model="any", title="", warnings=["Some limits are withheld."])
    assert_at_most([1, np.nan], [2, 2], warned)
    for small, result in (([1, np.nan], silent), ([3, np.nan], warned)):
        with pytest.raises(AssertionError):
            assert_at_most(small, [2, 2], result)
