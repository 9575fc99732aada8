"""Several outputs, categories, logarithmic inputs and limits, against the public predictions."""

import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import qfgp
from qfgp import plots

RULES = ["FIFO", r"$\last$", "_any"]
TODAY = {"front": 8, "back": 6, "rule": "FIFO", "patience": 5}
SERVICE = qfgp.Quantile(0.9, of="wait")


def centre(x, n, seed):
    front, back, rule, patience = x
    mean = 3 - front / 8 - back / 10 + (rule == 1) / 3 + np.log(patience) / 20
    wait = np.random.default_rng(seed).normal(mean, 0.2, n)
    return {"wait": wait, "cost": np.full(n, 30 * front + 21 * back)}


def run(simulator, space, objective, **settings):
    sizes = {"n_initial": 16, "replications": 60, "n_iterations": 0}
    return qfgp.optimize(simulator, space, objective, **sizes, **settings)


@pytest.fixture(scope="module")
def plan():
    axes = {"front": range(1, 16), "back": range(1, 16), "rule": RULES}
    space = qfgp.Box(axes | {"patience": qfgp.Log(0.1, 100)}, subject_to=["front + 2*back <= 20"])
    aims = [qfgp.Mean(of="cost"), qfgp.Probability(above=1.5, of="wait")]
    limit = qfgp.Constraint(SERVICE, at_most=2)
    return run(centre, space, aims, direction="minimize", constraints=[limit], start=[TODAY])


def new():
    return Figure().subplots()


def legend(ax):
    return [item.get_text() for item in ax.get_legend().get_texts()]


@pytest.mark.parametrize(
    "name",
    sorted(
        {*plots.__all__}
        - {"convergence", "pareto", "boundary", "joint", "series", "forecast", "posterior"}
    ),
)
def test_every_plot_takes_an_output(plan, name):
    plot, arguments = (
        getattr(plots, name),
        {"fan": ["rule"], "approximation": [TODAY]}.get(name, []),
    )
    for subject, of, shown in [(plan, None, "cost"), (plan.emulator, "wait", "wait")]:
        ax = plot(subject, *arguments, of=of, ax=new())
        assert name == "calibration" or (ax.get_xlabel() + ax.get_ylabel()).count(shown) == 1
    with pytest.raises(qfgp.InputError, match=r"'wait', 'cost'.*of='wait'"):
        plot(plan.emulator, *arguments)
    with pytest.raises(qfgp.InputError, match="Did you mean 'wait'"):
        plot(plan, *arguments, of="wiat")


def test_sensitivity_follows_its_objective(plan, ax):
    plots.sensitivity(plan, SERVICE, ax=ax)
    total = sorted(plan.emulator.sobol(SERVICE).total, reverse=True)
    assert [bar.get_width() for bar in ax.patches[:4]] == pytest.approx(total)
    assert ax.get_xlabel().endswith("the 90% quantile of wait")
    with pytest.raises(qfgp.InputError, match="objective is about 'wait'"):
        plots.sensitivity(plan, SERVICE, of="cost")


def test_a_category_has_one_range_per_label(plan, ax):
    plots.fan(plan, "rule", TODAY, of="wait", ax=ax)
    ax.figure.savefig(io.BytesIO(), format="svg")  # as mathematics, one label would raise
    assert [tick.get_text() for tick in ax.get_xticklabels()] == RULES
    ends = plan.emulator["wait"].predictive.quantile(
        [TODAY | {"rule": r} for r in RULES], [0.05, 0.95]
    )
    drawn = [(bar.get_y(), bar.get_y() + bar.get_height()) for bar in ax.patches[:3]]
    assert np.array(drawn) == pytest.approx(ends)
    words = legend(plots.quantiles(plan, pd.DataFrame([TODAY]), of="wait", ax=new()))
    assert "rule = FIFO" in words[0] and words[1] == "Observed"


def test_the_middle_has_the_commonest_category(ax):
    frame = pd.DataFrame({"x": np.arange(9.0), "kind": list("aaaabbbcc")})
    draws = np.random.default_rng(0).normal(frame.x + 9 * (frame.kind == "a"), 1, (50, 9)).T
    emulator = qfgp.QuantileEmulator().fit(frame, draws)
    median = plots.outcomes(emulator, ax=ax).lines[1].get_xdata()
    assert median == pytest.approx(emulator.quantile({"x": 4, "kind": "a"}, 0.5))


def test_a_log_input_has_even_ratios(plan):
    for subject in (plan, plan.emulator):
        ax = plots.fan(subject, "patience", TODAY, of="wait", ax=new())
        x, y = ax.lines[0].get_data()
        ratios = np.diff(np.log(x[x != 5]))
        assert ax.get_xscale() == "log" and ratios == pytest.approx(ratios[0])
        points = [TODAY | {"patience": value} for value in x]
        assert y == pytest.approx(plan.emulator["wait"].quantile(points, 0.5))


def test_a_cost_is_one_line_or_bar_and_a_limit_is_hatched(plan, ax):
    plots.fan(plan, "front", TODAY | {"patience": 1}, ax=ax)
    (line,), (span,) = ax.lines, ax.patches
    assert line.get_ydata() == pytest.approx(30 * line.get_xdata() + 126, rel=1e-3)
    assert (span.get_x(), span.get_width()) == (8.5, 6.5) and not ax.collections
    (bar,) = plots.outcomes(plan, ax=new()).patches
    assert bar.get_center()[0] == pytest.approx(plan.value[0]) and bar.get_height() == 1


def test_the_search_is_drawn_across_outputs(plan, ax):
    plots.pareto(plan, ax=ax)
    *_, front, start, _ = ax.lines
    assert front.get_xydata().tolist() == [list(choice.value) for choice in plan.pareto]
    assert start.get_xydata()[0] == pytest.approx(
        np.subtract(plan.value, plan.compare(TODAY).value)
    )
    assert ax.get_ylabel().startswith("chance that wait is more than 1.5")
    feasible, _, best, _ = plots.convergence(plan, ax=new()).lines
    meets = plan.emulator.evaluate([trial.params for trial in plan.history], SERVICE) <= 2
    assert feasible.get_xdata().tolist() == (np.flatnonzero(meets) + 1).tolist()
    assert best.get_ydata()[-1] == pytest.approx(min(c.value[0] for c in plan.pareto), abs=0.01)


def linear(x, n, seed):
    return np.random.default_rng(seed).normal(x @ [1, 2, 4], 0.5, n)


def test_shares_keep_their_sum_and_their_ratios(ax):
    space = qfgp.Box(dict.fromkeys("abc", (0, 1)), subject_to=["a + b + c == 1"])
    limit = qfgp.Constraint(qfgp.Mean(), at_most=3)
    found = run(linear, space, qfgp.Mean(), constraints=[limit])
    a, mean = plots.fan(found, "a", [0.2, 0.2, 0.6], ax=ax).lines[1].get_data()
    X = np.column_stack([a, (1 - a) / 4, (1 - a) * 3 / 4])
    assert mean == pytest.approx(found.emulator.mean(X), abs=1e-4) and not ax.patches
    assert ax.get_xlabel() == "a, with b and c making up the difference"
    assert legend(ax)[-2:] == ["Mean", "Required: at most 3"]


def test_whole_numbers_keep_their_sum_while_they_can(ax):
    space = qfgp.Grid(dict.fromkeys("abc", range(1, 10)), subject_to=["a + b + c == 9"])
    (span,) = plots.fan(run(linear, space, qfgp.Mean()), "a", [3, 3, 3], ax=ax).patches
    assert (span.get_x(), span.get_width()) == (7.5, 1.5)
