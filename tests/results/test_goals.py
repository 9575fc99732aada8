"""Each kind of goal, on a problem whose answer is known by enumeration."""

import numpy as np
import pytest
from scipy import optimize, stats

import qfgp

LINE = np.linspace(0, 1, 21)
SPACE = qfgp.Grid({"x": LINE})


def law(x):
    """The mean peaks at x = 0.8, and the spread rises with x."""
    return stats.norm(2 - 4 * (x - 0.8) ** 2, 0.2 + 1.5 * x)


def simulator(x, n, seed):
    return law(x[0]).rvs(n, random_state=seed)


def run(objective, space=SPACE, function=simulator, **more):
    more = {"n_initial": 8, "n_iterations": 8, "replications": 20_000} | more
    return qfgp.optimize(function, space, objective, **more)


TRUTH = {
    qfgp.Mean(): law(LINE).mean(),
    qfgp.Quantile(0.01): law(LINE).ppf(0.01),
    qfgp.Quantile(0.99): law(LINE).ppf(0.99),
    qfgp.CVaR(0.1): law(LINE).mean() - law(LINE).std() * stats.norm.pdf(stats.norm.ppf(0.1)) / 0.1,
    qfgp.Probability(below=0.5): law(LINE).cdf(0.5),
}


@pytest.mark.parametrize("objective", TRUTH, ids=lambda objective: objective.label)
@pytest.mark.parametrize(("direction", "sign"), [("maximize", 1), ("minimize", -1)])
def test_every_objective_in_both_directions(objective, direction, sign):
    result, truth = run(objective, direction=direction), TRUTH[objective]
    own = truth[round(20 * result.x[0])]
    assert (sign * truth).max() - sign * own <= 0.01 * np.ptp(truth)
    assert result.value == pytest.approx(own, abs=0.02 * np.ptp(truth))
    assert result.interval[0] <= result.value <= result.interval[1]


@pytest.mark.parametrize(
    ("constraint", "allowed"),
    [
        (qfgp.Constraint(qfgp.Probability(below=0), at_most=0.05), law(LINE).cdf(0) <= 0.05),
        (qfgp.Constraint(qfgp.Quantile(0.05), at_least=0.04), law(LINE).ppf(0.05) >= 0.04),
    ],
)
def test_the_best_median_under_a_constraint(constraint, allowed):
    result = run(qfgp.Quantile(0.5), constraints=[constraint])
    assert result.feasible
    assert result.x[0] == LINE[allowed].max() < 0.7


def test_the_result_says_when_nothing_is_feasible():
    result = run(qfgp.Mean(), constraints=[qfgp.Constraint(qfgp.Quantile(0.05), at_least=5)])
    assert not result.feasible
    assert result.chance_feasible < 0.01
    assert "No feasible input" in str(result)


def test_the_pareto_set_is_the_stretch_between_the_two_optima():
    result = run([qfgp.Mean(), qfgp.Quantile(0.05)], n_iterations=16)
    found = np.array([choice.x[0] for choice in result.pareto])
    assert set(found.round(2)) >= {0.55, 0.6, 0.65, 0.7, 0.75}
    assert found.min() >= 0.45 and found.max() <= 0.85
    assert result.x[0] in found
    for choice in result.pareto:
        truth = law(choice.x[0])
        assert choice.value == pytest.approx((truth.mean(), truth.ppf(0.05)), abs=0.03)


def test_robust_optimisation_takes_the_quantile_of_the_mixture():
    weather = {0.0: 0.8, 1.0: 0.2}

    def centre(x, storm):
        return 2 * x - 3 * storm * x**2 - 0.2 * storm

    def stormy(x, n, seed):
        return centre(*x) + 0.2 * np.random.default_rng(seed).normal(size=n)

    def mixed(x):
        def below(q):
            return sum(p * stats.norm.cdf(q, centre(x, e), 0.2) for e, p in weather.items()) - 0.1

        return optimize.brentq(below, -9, 9)

    truth = np.array([mixed(x) for x in LINE])
    space = qfgp.Grid({"x": LINE}, environment={"storm": weather})
    result = run(qfgp.Quantile(0.1), space, stormy, n_initial=12, n_iterations=10)
    assert mixed(result.x[0]) >= truth.max() - 0.01
    assert result.x[0] < 0.6  # the average of the two quantiles is best at x = 1
    assert result.value == pytest.approx(mixed(result.x[0]), abs=0.02)
    assert result.quantile(0.1) == pytest.approx(result.value)
    # Storms are rare, but they set the low quantile, so the study spends its runs on them.
    assert np.mean([trial.x[1] for trial in result.history[12:]]) > 0.5


def test_a_box_with_an_integer_input_and_a_feasibility_test():
    space = qfgp.Box({"x": (0, 1), "spares": range(1, 9)}, where=lambda X: X[:, 1] <= 5)
    result = run(qfgp.Mean(), space, lambda x, n, seed: simulator(x, n, seed) + 0.2 * x[1])
    assert result.x.tolist() == [pytest.approx(0.8, abs=0.06), 5]
    assert not result.exhaustive
    assert "not exhaustive" in str(result)


def test_a_grid_of_1e20_points_is_searched_by_refinement():
    space = qfgp.Grid({f"x{j}": range(10**5) for j in range(4)})

    def bowl(x, n, seed):
        return np.random.default_rng(seed).normal(-(((x - 4e4) / 1e5) ** 2).sum(), 0.05, n)

    result = run(qfgp.Quantile(0.4), space, bowl, n_initial=25, replications=5000)
    assert np.abs(result.x - 4e4).max() < 8e3
    assert not result.exhaustive


def test_the_interval_covers_an_optimum_on_a_kink():
    def peak(x, n, seed):
        return np.random.default_rng(seed).normal(-np.sqrt(abs(x[0] - 0.5)), 0.1, n)

    result = run(qfgp.Mean(), function=peak, replications=200, n_iterations=12)
    assert result.x[0] == 0.5
    assert result.interval[0] <= 0 <= result.interval[1]


def test_direct_optimisation_is_the_emulators_own_best():
    emulator = run(qfgp.Mean(), n_iterations=0).emulator
    best = qfgp.optimize_emulator(emulator, SPACE, qfgp.Quantile(0.2))
    predicted = emulator.quantile(LINE, 0.2)
    assert (best.x[0], best.value) == (LINE[predicted.argmax()], pytest.approx(predicted.max()))
    with pytest.raises(qfgp.InputError, match="the emulator's"):
        qfgp.optimize_emulator(emulator, qfgp.Grid({"y": LINE}), qfgp.Mean())


@pytest.mark.parametrize("space", [qfgp.Box, qfgp.Grid])
def test_direct_optimisation_finds_a_sliver_that_meets_the_constraints(space):
    rng = np.random.default_rng(0)
    X = rng.random((60, 3))
    draws = {"gain": X @ [1, 2, 3], "load": (X**2).sum(1)}
    draws = {k: v[:, None] + 0.05 * rng.normal(size=(60, 50)) for k, v in draws.items()}
    emulator = qfgp.QuantileEmulator().fit(X, draws)
    axis = (0.0, 1.0) if space is qfgp.Box else np.linspace(0, 1, 41)
    space, point = space(dict.fromkeys(emulator.input_names, axis)), [0.2, 0.4, 0.6]
    level = emulator["load"].mean(point).item()
    sliver = [qfgp.Constraint(qfgp.Mean(of="load"), level - 1e-5, level + 1e-5)]
    best = qfgp.optimize_emulator(emulator, space, qfgp.Mean(of="gain"), constraints=sliver)
    assert emulator["load"].mean(best.x).item() == pytest.approx(level, abs=1.1e-5)
    assert best.value >= emulator["gain"].mean(point).item() - 1e-9
    never = [qfgp.Constraint(qfgp.Probability(above=-1, of="load"), at_most=0.1)]
    with pytest.raises(qfgp.InputError, match=r"expects no point .* comes nearest"):
        qfgp.optimize_emulator(emulator, space, qfgp.Mean(of="gain"), constraints=never)
