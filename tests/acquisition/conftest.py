import numpy as np
import pytest

import qfgp


def _fit(n=60, d=3, draws=200, kind="smooth", seed=0, **settings):
    rng = np.random.default_rng(seed)
    X = rng.integers(0, 20, (n, d)) / 19
    noise = rng.gamma(4.0, 0.2, (n, draws))
    Y = {
        "smooth": np.sin(4 * X + np.arange(d)).sum(1, keepdims=True) + (0.5 + X[:, :1]) * noise,
        "noise": noise,
        "flat": np.full_like(noise, 3.0),
        "exact": np.cos(3 * X).sum(1, keepdims=True) + 0 * noise,
    }[kind]
    return qfgp.QuantileEmulator(**settings).fit(X, Y)


@pytest.fixture(scope="session")
def fit():
    """Make an emulator on [0, 1]^d of a smooth, pure-noise, flat or noise-free simulator."""
    return _fit


@pytest.fixture(scope="session")
def emulator():
    return _fit()
