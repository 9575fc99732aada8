"""What each plot draws, against laws in closed form and against the public predictions."""

import numpy as np
import pytest
from scipy import optimize, stats

import qfgp
from qfgp import plots


def legend(ax):
    return [item.get_text() for item in ax.get_legend().get_texts()]


def ends(band, x):
    vertices = band.get_paths()[0].vertices
    y = vertices[np.isclose(vertices[:, 0], x), 1]
    return y.min(), y.max()


def star(ax):
    (line,) = [line for line in ax.lines if line.get_marker() == "*"]
    return line.get_xydata()[0]


def test_quantiles_draws_the_prediction_its_band_and_the_draws(emulator, known, ax):
    plots.quantiles(emulator, [known.X[4], [0.5, 1]], ax=ax)
    _, dots, unseen = ax.lines
    p, q = unseen.get_data()
    assert q == pytest.approx(emulator.quantile([0.5, 1], p)[0])
    assert q == pytest.approx(known.law(0.5, 1).ppf(p), abs=0.08)
    assert ends(ax.collections[1], 0.3) == pytest.approx(np.ravel(emulator.interval([0.5, 1], 0.3)))
    assert dots.get_ydata() == pytest.approx(
        np.quantile(known.draws[4], dots.get_xdata()), abs=0.02
    )
    assert legend(ax) == ["a = 0.2, b = 1", "a = 0.5, b = 1", "Observed"]


def test_an_emulator_shows_ten_of_its_inputs_from_lowest_to_highest(emulator, known, ax):
    curves = plots.quantiles(emulator, ax=ax).lines[::2]
    medians = [curve.get_ydata()[49] for curve in curves]
    assert len(medians) == 10
    assert [medians[0], medians[-1]] == pytest.approx([-1, 1.5], abs=0.06)


@pytest.mark.parametrize("fresh", [False, True])
def test_the_projection_is_least_squares_on_the_basis(known, fresh, ax):
    p = np.arange(1, 100) / 100
    paper = qfgp.QuantileEmulator("paper", 2, p).fit(known.X, known.draws)
    draws = np.random.default_rng(1).exponential(size=2000) if fresh else known.draws[7]
    plots.approximation(paper, known.X[7], draws if fresh else None, ax=ax)
    root = np.sqrt([1.5, *[1] * 97, 1.5])
    basis, observed = paper.basis.numpy(), np.quantile(draws, p, method="hazen")
    coefficients = np.linalg.lstsq((basis * root).T, observed * root)[0]
    assert ax.lines[1].get_ydata() == pytest.approx(coefficients @ basis)
    assert ax.lines[2].get_ydata() == pytest.approx(paper.quantile(known.X[7], p)[0])
    ax.clear()
    assert np.array([f.get_ydata() for f in plots.basis(paper, ax=ax).lines]) == pytest.approx(
        basis
    )


def test_a_density_is_the_law_s(emulator, known, ax):
    y, height = plots.densities(emulator, [0.5, 1], ax=ax).lines[0].get_data()
    assert height == pytest.approx(known.law(0.5, 1).pdf(y), abs=0.02)
    assert np.trapezoid(height, y) == pytest.approx(1, abs=0.005)


def test_outcomes_has_the_law_s_shares_and_marks_losses(result, known, ax):
    plots.outcomes(result, ax=ax)
    law = known.law(*result.x)
    red = [bar for bar in ax.patches if bar.get_facecolor() == ax.patches[0].get_facecolor()]
    assert sum(bar.get_height() for bar in ax.patches) == pytest.approx(1, abs=0.005)
    assert sum(bar.get_height() for bar in red) == pytest.approx(law.cdf(0), abs=0.01)
    assert ax.lines[0].get_xdata() == pytest.approx(law.ppf([0.05, 0.95]), abs=0.08)
    assert legend(ax)[-1] == f"Less than zero: {result.estimate(qfgp.Probability())[0]:.0%}"


def test_counts_get_one_bar_or_dot_per_value(ax):
    X = np.linspace(2, 4, 10)
    counts = qfgp.QuantileEmulator().fit(X, np.random.default_rng(0).poisson(X, (5000, 10)).T)
    values, mass = plots.densities(counts, 3.0, ax=ax).lines[0].get_data()
    assert values.tolist() == list(range(len(values)))
    assert mass == pytest.approx(stats.poisson(3).pmf(values), abs=0.015)
    ax.clear()
    bars = [bar.get_height() for bar in plots.outcomes(counts, 3.0, ax=ax).patches]
    assert bars == pytest.approx(np.diff(counts.cdf(3.0, np.arange(-1, len(bars)))[0]))


def test_the_fan_follows_the_law_and_marks_the_answer(result, known, ax):
    plots.fan(result, "a", ax=ax)
    assert ax.lines[0].get_xdata().tolist() == known.axes["a"]
    for a in known.axes["a"]:
        law = known.law(a, result.x[1])
        assert ends(ax.collections[0], a) == pytest.approx(law.ppf([0.05, 0.95]), abs=0.08)
        assert ends(ax.collections[1], a) == pytest.approx(law.ppf([0.25, 0.75]), abs=0.08)
    assert star(ax) == pytest.approx([result.x[0], result.value])
    ax.clear()
    assert not any(
        "Best so far" in words for words in legend(plots.fan(result, "a", [0, 0], ax=ax))
    )


def test_the_fan_shades_what_the_space_rules_out(make_study, known, ax):
    space = qfgp.Grid(known.axes, where=lambda X: X[:, 0] < 0.7)
    (span,) = plots.fan(make_study(qfgp.Mean(), space).result(), "a", ax=ax).patches
    assert (span.get_x(), span.get_width()) == pytest.approx((0.7, 0.3))


def test_an_environment_is_mixed_in(make_study, known, ax):
    space = qfgp.Grid({"b": range(3)}, environment={"a": {0.0: 0.7, 1.0: 0.3}})
    study = qfgp.Study(space, qfgp.Mean())
    study.add(known.X[:, ::-1], known.draws)
    found = study.result()

    def exact(p):
        low, high = known.law(0, 2), known.law(1, 2)
        return optimize.brentq(lambda y: 0.7 * low.cdf(y) + 0.3 * high.cdf(y) - p, -9, 9)

    assert ends(plots.fan(found, "b", ax=ax).collections[0], 2) == pytest.approx(
        [exact(0.05), exact(0.95)], abs=0.08
    )
    ax.clear()
    (line,) = plots.quantiles(found, ax=ax).lines
    assert line.get_ydata() == pytest.approx(found.quantile(line.get_xdata()))
    assert ends(ax.collections[0], 0.5) == pytest.approx(found.estimate(qfgp.Quantile(0.5))[1])


def test_validation_and_calibration_draw_what_validate_finds(emulator, ax):
    found = emulator.validate()
    median = found.levels.tolist().index(0.5)
    x, y = plots.validation(emulator, ax=ax).lines[1].get_data()
    assert (x == found.observed[:, median]).all() and (y == found.predicted[:, median]).all()
    ax.clear()
    assert (plots.calibration(emulator, ax=ax).lines[0].get_xydata() == found.calibration).all()


def test_sensitivity_has_the_shares_of_a_linear_mean(emulator, ax):
    plots.sensitivity(emulator, qfgp.Mean(), ax=ax)
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["a", "b"]
    widths = [bar.get_width() for bar in ax.patches]
    assert widths == pytest.approx([16 / 17, 1 / 17] * 2, abs=0.02)


@pytest.mark.parametrize(("direction", "sign"), [("maximize", 1), ("minimize", -1)])
def test_convergence_ends_at_the_best_feasible_value(make_study, known, direction, sign, ax):
    within = qfgp.Constraint(qfgp.Mean(), at_least=-0.55, at_most=0.75)
    study = make_study(qfgp.Mean(), direction=direction, constraints=[within], n_initial=30)
    study.fail(study.ask(), "no licence")
    feasible, _, best, failed = plots.convergence(study.result(), ax=ax).lines
    means = np.array([known.law(*x).mean() for x in known.X])
    allowed = (means > -0.55) & (means < 0.75)
    assert feasible.get_ydata() == pytest.approx(known.draws.mean(1)[allowed])
    exact = sign * np.fmax.accumulate(np.where(allowed, sign * means, np.nan))
    assert best.get_ydata() == pytest.approx(exact, abs=0.04, nan_ok=True)
    assert best.get_ydata()[-1] == pytest.approx(study.result().emulator.mean(study.result().x)[0])
    assert list(failed.get_xdata()) == [19]


def test_pareto_draws_the_chosen_pair_with_its_intervals(trade_off, known, ax):
    plots.pareto(trade_off, [qfgp.Quantile(0.005), qfgp.Mean()], ax=ax)
    everything, front, _ = ax.lines
    assert everything.get_ydata() == pytest.approx(known.draws.mean(1), abs=0.06)
    assert front.get_xydata().tolist() == [[c.value[1], c.value[0]] for c in trade_off.pareto]
    assert len(trade_off.pareto) > 1
    across = np.array(ax.collections[0].get_segments())[:, :, 0]
    assert across == pytest.approx(np.array([c.interval[1] for c in trade_off.pareto]))
    assert star(ax).tolist() == [trade_off.value[1], trade_off.value[0]]
