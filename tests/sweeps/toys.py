"""A cheap function to sweep, and a way to act while a sweep runs."""

from contextlib import contextmanager

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxhiv import progress

VARY = {
    "x": {"distribution": "uniform", "low": -1, "high": 2},
    "y": {"distribution": "lognormal", "median": 2, "sigma": 0.5},
}


def wave(x, y):
    return {"height": y * jnp.sin(x)}


def require_every_draw_once(folder, expected):
    rows = pd.read_parquet(folder / "draws")
    assert rows["draw"].tolist() == list(range(len(expected)))
    pd.testing.assert_frame_equal(rows, expected, rtol=1e-13, atol=0)
    np.testing.assert_allclose(rows["height"], rows["y"] * np.sin(rows["x"]), rtol=1e-13)


def after(draws, act):
    """A context in which `act` is called once, when so many draws have been evaluated."""

    @contextmanager
    def display(description, total):
        done = 0

        def advance(more):
            nonlocal done
            before, done = done, done + more
            if before < draws <= done:
                act()

        yield advance

    return progress.shown_by(display)
