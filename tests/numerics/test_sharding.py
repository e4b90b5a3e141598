import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxhiv.numerics.compiler.sharding import map_in_batches


def scaled(factor, item):
    return {"scaled": factor * item, "is_large": item.sum() > 9}


@pytest.mark.parametrize("count", [1, 4, 7])
def test_batches_give_each_item_once_and_in_order(count):
    items, done = np.arange(2.0 * count).reshape(count, 2), []
    whole = map_in_batches(scaled, np.array(3.0), items, batch=4, chunk=2, advance=done.append)
    assert_array_equal(whole["scaled"], 3 * items)
    assert_array_equal(whole["is_large"], items.sum(axis=1) > 9)
    assert sum(done) == count
