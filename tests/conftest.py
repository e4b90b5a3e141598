import os
from pathlib import Path

import pytest
from hypothesis import settings

import jaxhiv.runtime

# Two devices whatever the machine, so that sharding is always exercised.
jaxhiv.runtime.configure(devices=2)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def public_data():
    """The folder of public data sets, which lies beside the checkout."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        stop("the public data sets are not at ../shared/data")
    return folder
