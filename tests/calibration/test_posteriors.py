"""Posteriors from runs that were already made, against exact ones; and what is said of them."""

import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import qfgp
from qfgp import plots
from qfgp._emulator.emulator import adopting, whole_runs
from qfgp._inference import density, posterior
from qfgp._laws.data import as_drawn
from qfgp._laws.dataset import Dataset
from qfgp._laws.outputs import Outputs
from qfgp._spaces.points import read_table

DAYS = pd.date_range("2030-01-01", periods=20)


@pytest.fixture(autouse=True)
def rng():
    return np.random.default_rng(0)


def of_runs(X, **outputs):
    """An emulator that has only kept its runs, which is all that a posterior needs."""
    points, inputs, _ = read_table(pd.DataFrame(X))
    drawn = {k: as_drawn(own, len(points), points.device, k, True) for k, own in outputs.items()}
    em = qfgp.QuantileEmulator()
    return adopting(em, Outputs({}, whole=whole_runs(em, Dataset.of(points, drawn), inputs)))


def distance(sample, law):
    return stats.kstest(sample, law.cdf).statistic


def test_a_normal_mean_with_a_stated_error_and_an_idle_input(rng):
    X = {"m": rng.normal(0, 2, 800), "idle": rng.random(800)}
    em = of_runs(X, y=rng.normal(X["m"], 0.6))
    fit = em.calibrate({"idle": (0, 1), "m": stats.norm(0, 2)}, {"y": 1.0}, measurement_error=0.8)
    assert distance(fit.sample(2000)["m"], stats.norm(0.8, 0.8**0.5)) < 0.07
    assert fit.undetermined == ("idle",) and fit.trusted
    assert all(0.83 < share < 0.96 for share in fit.coverage.values())
    assert "idle            0." in str(fit) and "the data do not determine it" in str(fit)


def test_repeated_successes_give_the_beta_law(rng):
    p = rng.random(1000)
    fit = of_runs({"p": p}, won=1.0 * (rng.random(1000) < p)).calibrate(
        {"p": (0, 1)}, {"won": [1] * 4 + [0] * 8}
    )
    assert distance(fit.sample(2000)["p"], stats.beta(5, 9)) < 0.13 and fit.explained


def test_the_emulators_own_error_limits_what_very_many_observations_tell(rng):
    m = rng.uniform(-2, 2, 150)
    em = of_runs({"m": m}, y=rng.normal(m))
    low, high = em.calibrate({"m": (-2, 2)}, {"y": rng.normal(0.5, 1, 5000)}).interval("m")
    assert low < 0.5 < high and 0.7 < (high - low) / (2 * 1.96 / 150**0.5) < 3


def test_categories_have_their_exact_chances_in_any_order(rng):
    kinds, means = rng.choice(list("abcd"), 800), dict(zip("abcd", [0, 1, 3, 9], strict=True))
    em = of_runs({"kind": kinds}, y=rng.normal([means[k] for k in kinds]))
    fit = em.calibrate({"kind": {"c": 0.5, "b": 0.2, "a": 0.3}}, {"y": 1.0})
    exact = np.array([0.3, 0.2, 0.5]) * stats.norm.pdf([1, 0, 2])
    chances = fit.to_dict()["inputs"]["kind"]["chances"]
    np.testing.assert_allclose([chances[k] for k in "abc"], exact / exact.sum(), atol=0.08)
    assert fit.to_arviz(40).posterior["kind"].attrs["labels"] == ["c", "b", "a"]
    with pytest.raises(qfgp.InputError, match="is a category"):
        fit.interval("kind")


def test_categories_of_any_kind_reach_a_file_and_an_environment(rng, quickly, tmp_path):
    em = of_runs({"size": rng.choice(["é", "x"], 60), "m": (m := rng.random(60))}, y=m)
    fit = em.calibrate({"size": ["é"], "m": (0, 1)}, 0.5, measurement_error=0.1)
    fit.to_csv(tmp_path / "samples.csv", 20)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "samples.csv"), fit.to_frame(20))
    trial = qfgp.Study(qfgp.Box({"x": (0, 1)}, environment=fit), qfgp.Mean()).ask()
    assert trial.params["size"] == "é" and trial.params["m"] in fit.sample(2000)["m"]


def test_a_limit_holds_a_ridge_is_named_and_a_known_input_is_not_noise(rng):
    X = dict(zip("abc", rng.random((3, 500)), strict=True))
    em = of_runs(X, y=rng.normal(X["a"] + X["b"] + X["c"], 0.02))
    space = qfgp.Box({"a": (0, 1), "b": (0, 1), "c": [0.25]}, subject_to=["a <= b"])
    a, b, _ = (fit := em.calibrate(space, {"y": 1.25})).sample(1000).values()
    assert (a <= b).all() and abs((a + b).mean() - 1) < 0.01 and (a + b).std() < 0.03
    assert distance(a, stats.uniform(0, 0.5)) < 0.08 and "Tied            a and b" in str(fit)


def test_a_prior_beyond_the_runs_and_an_overconfident_fit_are_not_trusted(rng, monkeypatch):
    m = rng.random(200)
    em, plain = of_runs({"m": m}, y=rng.normal(m, 0.1)), density.Density.by_member
    monkeypatch.setattr(density.Density, "by_member", lambda *given: 4 * plain(*given))
    beyond, narrow = em.calibrate({"m": (0, 2)}, {"y": 0.5}).cautions
    assert "of the prior of m lies beyond the runs" in beyond and "may be too narrow" in narrow


def waves(a, b, rng, noise=0.3):
    shape = np.sin(np.arange(20) / 3)
    return np.outer(a**2, shape) + b[:, None] + rng.normal(0, noise, (len(a), 20))


@pytest.fixture(scope="module")
def wavy():
    a, b = (rng := np.random.default_rng(1)).uniform([-2, -1], [2, 1], (500, 2)).T
    return of_runs({"a": a, "b": b}, y=qfgp.Series(waves(a, b, rng), DAYS))


@pytest.fixture
def quickly(monkeypatch):
    monkeypatch.setattr("qfgp._results.calibration.ANSWERING", posterior.PLANNING)


def test_a_dated_series_with_gaps_keeps_both_signs_of_an_input(wavy, rng, quickly):
    seen = pd.Series(waves(np.array([1.2]), np.zeros(1), rng)[0], DAYS).drop(DAYS[[0, 4, 5]])
    seen.iloc[7] = np.nan
    fit = wavy.calibrate({"a": (-2, 2), "b": (-1, 1)}, {"y": seen})
    a = fit.sample(1000)["a"]
    assert 0.3 < (a > 0).mean() < 0.7 and np.quantile(abs(abs(a) - 1.2), 0.9) < 0.16
    assert fit.explained and "y at 16 of 20 steps" in str(fit)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda y: y + 9 * (np.arange(20) == 12), "y at step 2030-01-13 (is|jumps to) [78]"),
        (lambda y: y + 0.6 * (-1) ** np.arange(20), "roughness|change between steps"),
    ],
)
def test_a_series_that_no_input_gives_is_named(wavy, rng, quickly, change, words):
    seen = change(waves(np.ones(1), np.zeros(1), rng)[0])
    with pytest.warns(qfgp.QFGPWarning, match=words):
        fit = wavy.calibrate({"a": (-2, 2), "b": (-1, 1)}, {"y": seen})
    assert not fit.explained and not fit.trusted
    with pytest.warns(qfgp.QFGPWarning, match="does not explain"):
        qfgp.Box({"x": (0, 1)}, environment=fit)


@pytest.mark.parametrize(
    ("seen", "words"),
    [(15.0, r"y is 15, where all 300 runs give"), (np.linspace(1, 9, 12), "y scatter more than")],
)
def test_numbers_that_no_input_gives_are_named(rng, quickly, seen, words):
    m = rng.uniform(0, 10, 300)
    with pytest.warns(qfgp.QFGPWarning, match=words):
        of_runs({"m": m}, y=rng.normal(m)).calibrate({"m": (0, 10)}, {"y": seen})


@pytest.mark.parametrize(
    ("priors", "observed", "error", "words"),
    [
        ({"a": (0, 1)}, {"y": [1]}, None, "nothing for the input 'b'"),
        ({"aa": (0, 1), "b": 1}, {"y": [1]}, None, "Did you mean 'a'"),
        ({"a": ["x", "y"], "b": 1}, {"y": [1]}, None, "a number in the emulator"),
        ({"a": 1, "b": 1}, {"y": [1]}, None, "only one point"),
        ({"a": (1, 0), "b": 1}, {"y": [1]}, None, "low < high"),
        ({"a": stats.lognorm, "b": 1}, {"y": [1]}, None, "has no parameters"),
        ([(0, 1)], {"y": [1]}, None, "expected a space, or a dict"),
        (None, {"z": [1]}, None, "no output 'z'"),
        (None, {"y": "many"}, None, "expected a number"),
        (None, {"y": [np.nan]}, None, "has no value"),
        (None, {"y": [np.inf]}, None, "an infinite value"),
        (None, {"y": np.ones(21)}, None, "observed for 21 steps, but its runs have 20"),
        (None, {"y": pd.Series([1, 2], [3, 4])}, None, "at 3, which is no step"),
        (None, {"y": pd.Series([1, 2], ["b", "a"])}, None, "no rising steps"),
        (None, {"max(y)": np.ones((2, 2))}, None, "is one number in each run"),
        (None, {"each(y)": [1, 2]}, None, "not separate observations"),
        (None, {"y": [1], "max(y)": 2}, 1.0, "several outputs are observed"),
        (None, {"y": [1]}, {"z": 1}, "not among the observed"),
        (None, {"y": [1, 2, 3]}, [1, 2], "one for each of its 3 steps"),
        (None, {"y": [1]}, -1, "0 or more"),
    ],
)
def test_bad_arguments_name_their_cause(wavy, priors, observed, error, words):
    with pytest.raises(qfgp.InputError, match=words):
        wavy.calibrate(priors or {"a": (0, 1), "b": 0}, observed, measurement_error=error)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("size", [0.0, 1e-20, 1e9])
def test_pictures_are_finite_and_keep_names_as_text(rng, quickly, size):
    name, x = r"_$\a$", rng.random(40)
    y = size * rng.normal(x, 0.2)
    em = qfgp.QuantileEmulator().fit({name: x, "n": np.arange(40) % 3}, {r"$\frac$": y})
    fit = em.calibrate({name: (0.05, 0.95), "n": 1}, y[0])
    for draw, *names in [(plots.posterior, name), (plots.posterior, "n", name), (plots.forecast,)]:
        ax = draw(fit, *names, ax=Figure().subplots())
        ax.figure.savefig(io.BytesIO(), format="svg")  # as mathematics, these names would raise
        assert ax.has_data() and np.isfinite([*ax.get_xlim(), *ax.get_ylim()]).all()
    assert ax.patches[0].get_data().values.sum() == pytest.approx(1, abs=0.01)


def test_a_forecast_continues_the_course_and_keeps_the_other_outputs_with_it(rng, quickly):
    drift = rng.uniform(0, 1, 300)
    level = (drift[:, None] + rng.normal(0, 1, (300, 8))).cumsum(1)
    runs = {"level": qfgp.Series(level), "cost": 10 * level[:, -1]}
    em = qfgp.QuantileEmulator().fit({"drift": drift}, runs)
    seen = [1.0, 2.5, 3.0, 4.5, 6.0, 7.0]
    fit = em.calibrate({"drift": (0, 1)}, {"level": seen})
    new = fit.predict(500)
    assert (new["level"][:, :6] == seen).all() and 8 < new["level"][:, -1].mean() < 9.2
    assert 1.1 < new["level"][:, -1].std() < 1.8 and abs(new["cost"].mean() - 86) < 12
    assert fit.predict(500, continued=False)["level"][:, 5].std() > 2
    ax = qfgp.plots.forecast(fit, ax=Figure().subplots())
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), seen)
    assert ax.get_legend().get_texts()[-1].get_text() == "Forecast, 9 in 10"
