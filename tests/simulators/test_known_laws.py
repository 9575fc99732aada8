"""The simulators with exact quantiles, against their own draws and against other derivations."""

import itertools

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate, stats

from qfgp import InputError
from qfgp.simulators import _toy, bimodal, brownian, newsvendor, risky, toy

LEVELS = np.array([0.001, 0.01, 0.05, 0.2, 0.4, 0.5, 0.8, 0.95, 0.999])


def whole_grid(simulator):
    return np.array(list(itertools.product(*simulator.inputs.values())))


@pytest.mark.parametrize(
    ("simulator", "x"),
    [
        (toy, [1.0, 0.1, 0.1]),
        (toy, [0.3, 0.9, 1.0]),
        (toy, [-8.0, 11.0, -3.0]),
        (toy, [0.5, 0.5, 0.0]),
        (brownian, [0.07, 0.35]),
        (bimodal, [0.1]),
        (bimodal, [0.5]),
        (newsvendor, [0.2]),
        (risky, [0.75, 0.75]),
        (risky, [0.3, 0.2]),
    ],
)
def test_draws_follow_the_exact_quantiles(simulator, x):
    n = 200_000
    draws, exact = simulator(x, n, 0)[:, None], simulator.quantile([x], LEVELS)[0]
    margin = 4 * np.sqrt(LEVELS * (1 - LEVELS) / n)
    assert ((draws < exact - 1e-12).mean(axis=0) < LEVELS + margin).all()
    assert ((draws <= exact + 1e-12).mean(axis=0) > LEVELS - margin).all()


def test_toy_agrees_with_figures_from_sobol_points():
    X = whole_grid(toy)
    q40, median = toy.quantile(X, [0.4, 0.5]).T
    assert X.shape == (1000, 3)
    assert X[q40.argmax()].tolist() == [1.0, 0.1, 0.1]
    assert q40.max() == pytest.approx(0.8741, abs=1e-4)
    assert toy.quantile([[1, 0.1, 0.2], [1, 0.1, 0.5]], 0.4) == pytest.approx(
        [0.8734, 0.8683], abs=1e-4
    )
    assert (q40.mean(), q40.var()) == pytest.approx((0.2768, 0.0706), abs=1e-4)
    assert median.max() == pytest.approx(1.126, abs=5e-4)


@pytest.mark.parametrize("x", [[1.0, 0.1, 0.1], [0.2, 0.8, 1.0]])
def test_toy_agrees_with_inverting_its_characteristic_function(x):
    # The output lies in (-3, 3), so its cdf is a Fourier series of that period. The Jacobi-Anger
    # expansion gives each term's transform from the characteristic functions of U1 and U2.
    t = np.arange(1, 401) * np.pi / 3
    k = np.fft.fftfreq(1024, 1 / 1024)[:, None]
    bessel = np.fft.fft(np.exp(1j * t * np.sin(2 * np.pi * k / 1024)), axis=0) / 1024
    sine = (bessel * np.exp(1j * k * x[0] - k**2 / 2)).sum(axis=0)
    cosine = (bessel * np.exp(1j * k * (x[1] + np.pi / 2)) / (1 - 1j * k)).sum(axis=0)
    transform = sine * cosine * np.sinc(t * x[2] / (2 * np.pi))
    y = toy.quantile([x], LEVELS).T
    terms = transform * (np.exp(3j * t) - np.exp(-1j * t * y)) / (1j * t)
    assert (y[:, 0] + 3) / 6 + terms.real.sum(axis=1) / 3 == pytest.approx(LEVELS, abs=1e-5)


def test_toy_quantiles_hold_on_a_finer_grid(monkeypatch):
    X = whole_grid(toy)[::111]
    coarse = toy.quantile(X, LEVELS)
    cells = 4 * _toy._CELLS
    monkeypatch.setattr(_toy, "_CELLS", cells)
    monkeypatch.setattr(_toy, "_STEP", 2 / cells)
    monkeypatch.setattr(_toy, "_EDGES", np.linspace(-1, 1, cells + 1))
    assert toy.quantile(X, LEVELS) == pytest.approx(coarse, abs=1e-5)


def test_brownian_is_lognormal():
    law = stats.lognorm(0.3, scale=np.exp(0.05 - 0.045))
    assert brownian.quantile([[0.05, 0.3]], LEVELS)[0] == pytest.approx(law.ppf(LEVELS))


def test_bimodal_quantiles_invert_the_mixture():
    x = np.linspace(0, 1, 11)[:, None]
    y, s = bimodal.quantile(x, LEVELS), 4 * np.sin(np.pi * x) ** 2
    cdf = 0.4 * stats.norm.cdf(y, s + 4 * x - 2, 0.8) + 0.6 * stats.norm.cdf(y, s - 4 * x + 2, 0.8)
    assert np.abs(cdf - LEVELS).max() < 1e-12


def test_newsvendor_is_the_profit_on_a_burr_demand():
    q, demand = 0.2, stats.burr12(2, 20).ppf(LEVELS)
    profit = 9 * np.minimum(demand, q) + np.maximum(q - demand, 0) - 5 * q
    assert newsvendor.quantile([[q]], LEVELS)[0] == pytest.approx(profit)
    atom = (newsvendor([q], 100_000, 0) == 4 * q).mean()
    assert atom == pytest.approx((1 + q**2) ** -20, abs=0.005)


def test_the_best_mean_of_risky_has_the_worst_lower_tail():
    X, p = whole_grid(risky), np.linspace(1e-4, 1 - 1e-4, 1000)
    mean = integrate.trapezoid(risky.quantile(X, p), p)
    low, middle, high = risky.quantile(X, [0.05, 0.5, 0.95]).T
    assert X[mean.argmax()].tolist() == X[low.argmin()].tolist() == [0.75, 0.75]
    assert X[low.argmax()].tolist() == [0.3, 0.2]
    assert (high - low).max() / (high - low).min() == pytest.approx(5, abs=0.05)
    assert (middle - low > 1.3 * (high - middle)).all()
    windows = np.lib.stride_tricks.sliding_window_view(mean.reshape(41, 41), (3, 3))
    assert (windows[..., 1, 1] == windows.max(axis=(2, 3))).sum() == 4


@pytest.mark.parametrize("simulator", [toy, brownian, bimodal, newsvendor, risky], ids=repr)
def test_quantile_shapes_and_kinds(simulator):
    X = np.random.default_rng(0).uniform(0.1, 0.4, (3, len(simulator.inputs)))
    table = simulator.quantile(X, LEVELS)
    assert table.shape == (3, len(LEVELS))
    assert (np.diff(table) >= 0).all()
    assert simulator.quantile(X, 0.5) == pytest.approx(table[:, 5])
    assert simulator.quantile(X[:0], LEVELS).shape == (0, len(LEVELS))
    assert torch.equal(simulator.quantile(torch.tensor(X), LEVELS), torch.tensor(table))
    frame = pd.DataFrame(X, columns=list(simulator.inputs))
    assert np.array_equal(simulator.quantile(frame.iloc[:, ::-1], LEVELS), table)


@pytest.mark.parametrize(
    ("X", "levels", "message"),
    [
        ([[0.05]], 0.5, r"expected \(m, 2\)"),
        ([[0.05, -0.2]], 0.5, "x2 is -0.2"),
        ([[0.05, 0.2]], [0.5, 1.0], "strictly between 0 and 1"),
        ([[0.05, 0.2]], [[0.5]], "a number or a vector"),
        ([[0.05, 0.2]], np.nan, "levels is nan"),
    ],
)
def test_quantile_refuses_bad_arguments(X, levels, message):
    with pytest.raises(InputError, match=message):
        brownian.quantile(X, levels)
