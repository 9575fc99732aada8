"""Every figure of an emulator comes from one law, for each kind of output."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import integrate

import qfgp
from qfgp import CVaR, Mean, Probability, Quantile

INPUTS, DRAWS = 20, 40
POINTS = [[0.1], [0.52], [0.9]]
LEVELS = np.array([0.03, 0.2, 0.5, 0.8, 0.97])
FINE = (np.arange(4000) + 0.5) / 4000


def _either(chance, rng, first, second):
    return np.where(rng.random(chance.shape) < chance, first, second)


KINDS = {
    "normal": lambda x, rng: rng.normal(np.sin(3 * x), 0.2 + x / 3),
    "jump": lambda x, rng: rng.normal(3 * (x > 0.5) - x, 0.3),
    "skewed": lambda x, rng: rng.lognormal(5 * x, 0.6),
    "heavy tails": lambda x, rng: 4 * x + rng.standard_t(3, x.shape),
    "yes or no": lambda x, rng: (rng.random(x.shape) < 0.02 + 0.2 * x).astype(float),
    "few counts": lambda x, rng: rng.poisson(0.3 + 3 * x),
    "large counts": lambda x, rng: rng.poisson(2000 + 900 * x),
    "often zero": lambda x, rng: _either(0.2 + 0.6 * x, rng, rng.gamma(2, 1 + x), 0.0),
    "inner atom": lambda x, rng: _either(0.2 + 0.5 * x, rng, 1.5, rng.normal(x, 2)),
    "two regimes": lambda x, rng: _either(x, rng, rng.normal(9 + x, 1.5), rng.gamma(1 + x)),
    "penalty": lambda x, rng: np.where(x > 0.7, 1e6, rng.normal(x)),
    "rare loss": lambda x, rng: rng.normal(x) - 500 * (rng.random(x.shape) < 0.02),
}


@pytest.fixture(scope="module", params=[*KINDS, "paper"])
def emulator(request):
    x, method = np.linspace(0, 1, INPUTS), "paper" if request.param == "paper" else "auto"
    simulate = KINDS.get(request.param, KINDS["normal"])
    draws = simulate(np.repeat(x[:, None], DRAWS, 1), np.random.default_rng(0))
    return qfgp.QuantileEmulator(method).fit(x, draws)


@pytest.fixture(params=["law", "predictive"])
def law(request, emulator):
    return emulator if request.param == "law" else emulator.predictive


pytestmark = pytest.mark.filterwarnings("ignore:The level .* lies beyond")


def test_the_distribution_function_inverts_the_quantiles(law):
    for x, quantiles in zip(POINTS, law.quantile(POINTS, LEVELS), strict=True):
        assert (law.cdf(x, quantiles)[0] >= LEVELS - 1e-6).all()
        for p, value in zip(LEVELS, quantiles, strict=True):
            assert law.evaluate(x, Quantile(p)) == pytest.approx(value)
            assert law.evaluate(x, Probability(below=value)) <= p + 1e-6
            assert law.evaluate(x, Probability(above=value)) == pytest.approx(1 - law.cdf(x, value))


def test_the_moments_and_the_tail_means_integrate_the_quantiles(law):
    quantiles = law.quantile(POINTS, FINE)
    slack = np.ptp(quantiles, axis=1) / 1000 + quantiles.std(1) / 100
    for objective, expected, share in (
        (Mean(), quantiles.mean(1), 1),
        (CVaR(0.2), quantiles[:, FINE < 0.2].mean(1), 0.2),
        (CVaR(0.9, "upper"), quantiles[:, FINE > 0.9].mean(1), 0.1),
    ):
        assert (abs(law.evaluate(POINTS, objective) - expected) <= slack / share**0.5 + 1e-9).all()
    assert_allclose(law.mean(POINTS), law.evaluate(POINTS, Mean()))
    assert_allclose(law.std(POINTS), quantiles.std(1), rtol=0.08, atol=1e-9)


def test_samples_follow_the_distribution_function_and_the_mean(law):
    samples = law.sample(POINTS, 40_000)
    for x, own in zip(POINTS, samples, strict=True):
        cuts = np.quantile(own, LEVELS, method="inverted_cdf")
        assert_allclose(law.cdf(x, cuts)[0], (own[:, None] <= cuts).mean(0), atol=0.01)
    error = 4 * law.std(POINTS) / 200 + 1e-9
    assert (abs(samples.mean(1) - law.mean(POINTS)) <= error).all()


def test_the_density_and_the_atoms_add_up_to_the_distribution_function(emulator, law):
    x = POINTS[1]
    quantiles = law.quantile(x, FINE[80:-80])[0]
    values, repeats = np.unique(quantiles, return_counts=True)
    if (values == values.round()).all():
        whole = np.arange(values[0], values[-1] + 1)
        assert_allclose(law.pdf(x, whole), np.diff(law.cdf(x, np.r_[whole[0] - 1, whole])), 0, 1e-9)
        return
    atoms = values[repeats > 1]
    atoms = atoms[np.isinf(law.pdf(x, atoms)[0])] if len(atoms) else atoms
    y = np.setdiff1d(np.r_[values, np.linspace(values[0], values[-1], 4000)], atoms)
    mass = integrate.trapezoid(law.pdf(x, y)[0], y) + repeats[np.isin(values, atoms)].sum() / len(
        FINE
    )
    # The paper's curves are as rough as a sample, and their density is averaged over a window.
    assert mass == pytest.approx(0.96, abs=0.04 if emulator.method == "paper" else 0.02)


@pytest.mark.parametrize("p", [0.2, 0.5, 0.9])
def test_every_way_to_an_interval_gives_the_same_one(emulator, p):
    for x in POINTS:
        chosen = qfgp.optimize_emulator(emulator, qfgp.Candidates([x]), Quantile(p))
        low, high = np.ravel(emulator.interval(x, p))
        assert chosen.value == pytest.approx(emulator.quantile(x, p).item())
        assert chosen.interval == pytest.approx((low, high))
        assert low <= chosen.value <= high


@pytest.mark.parametrize("objective", [Mean(), CVaR(0.2), CVaR(0.9, "upper")])
def test_the_best_input_has_the_value_that_the_emulator_gives_it(emulator, objective):
    chosen = qfgp.optimize_emulator(emulator, qfgp.Candidates(POINTS), objective)
    values = emulator.evaluate(POINTS, objective)
    assert chosen.value == pytest.approx(values.max())
    assert chosen.interval[0] <= chosen.value <= chosen.interval[1]


def test_expected_improvement_far_above_the_incumbent_is_the_gain_in_the_mean(emulator):
    means = emulator.mean(POINTS)
    best = means.min() - 1000 * emulator.std(POINTS).max()
    gain = qfgp.QFEI(emulator, Mean(), best)(torch.tensor(POINTS)[:, None]).exp()
    assert_allclose(best + gain.numpy(), means, atol=0.01 * emulator.std(POINTS).max())


def test_two_outputs_do_not_share_their_random_numbers():
    x, rng = np.linspace(0, 1, INPUTS), np.random.default_rng(0)
    runs = {name: rng.normal(x[:, None], 1, (INPUTS, 200)) for name in ("revenue", "cost")}
    emulator = qfgp.QuantileEmulator().fit(x, runs)
    first, second = (emulator[name].sample([0.5], 5000)[0] for name in runs)
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.05
