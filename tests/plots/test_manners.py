"""What holds for every plot: its axes, untouched settings, plain text, and clear refusals."""

import copy
import io

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from matplotlib.text import Text

import qfgp
from qfgp import plots

# The others are drawn in tests/series and tests/calibration.
OF_NUMBERS = sorted({*plots.__all__} - {"joint", "series", "forecast", "posterior"})
OF_A_STUDY = ("convergence", "pareto")


def draw(name, subject, ax, input_name, x):
    arguments = {"fan": [input_name], "approximation": [x]}.get(name, [])
    more = {"constraint": qfgp.Constraint(qfgp.Mean(), at_most=0.5)} if name == "boundary" else {}
    return getattr(plots, name)(subject, *arguments, ax=ax, **more)


@pytest.fixture(scope="module")
def awkward(known):
    space = qfgp.Grid(dict(zip([r"_$\a$", "b\x1b_1 $"], known.axes.values(), strict=True)))
    study = qfgp.Study(space, [qfgp.Mean(), qfgp.Quantile(0.05)])
    study.add(known.X, known.draws)
    result = study.result()
    result.emulator.output_name = r"$\frac$"
    return result


@pytest.mark.parametrize("name", OF_NUMBERS)
def test_a_plot_returns_its_axes_changes_no_setting_and_keeps_names_as_text(name, awkward, ax):
    before, figures = copy.deepcopy(dict.copy(matplotlib.rcParams)), pyplot.get_fignums()
    assert draw(name, awkward, ax, r"_$\a$", awkward.x) is ax
    ax.figure.savefig(io.BytesIO(), format="svg")  # as mathematics, these names would raise
    assert dict.copy(matplotlib.rcParams) == before and pyplot.get_fignums() == figures
    words = " ".join(item.get_text() for item in ax.findobj(Text))
    assert "\x1b" not in words
    assert name == "calibration" or r"$\frac$" in words
    assert name not in ("fan", "quantiles", "densities", "sensitivity") or r"_$\a$" in words


def test_without_axes_a_plot_gets_a_figure_of_its_own(emulator):
    first, second = plots.basis(emulator), plots.basis(emulator)
    assert first.figure is not second.figure and pyplot.gcf() is second.figure
    pyplot.close(first.figure)
    pyplot.close(second.figure)


def unusual(kind):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.linspace(0, 1, 12), np.ones(12)])
    noise = rng.normal(X[:, :1], 1, (12, 200))
    if kind == "reported":
        levels = [0.25, 0.5, 0.75]
        return qfgp.QuantileEmulator().fit_quantiles(X, np.quantile(noise, levels, 1).T, levels)
    draws = {
        "constant": 0 * noise + 3,
        "one draw": noise[:, 0],
        "yes or no": noise > 0,
        "tiny": 1e-20 * noise,
    }
    return qfgp.QuantileEmulator().fit(X, draws[kind])


@pytest.mark.filterwarnings("error", "ignore:.*these shares may be noise")
@pytest.mark.parametrize("kind", ["constant", "one draw", "yes or no", "tiny", "reported"])
def test_unusual_data_give_finite_pictures_without_a_warning(kind):
    emulator = unusual(kind)
    for name in sorted({*OF_NUMBERS} - {*OF_A_STUDY, "calibration"}):
        ax = draw(name, emulator, Figure().subplots(), "x1", [0, 1])
        assert ax.has_data() and all(np.isfinite(line.get_xydata()).all() for line in ax.lines)
        if name == "outcomes":
            assert sum(bar.get_height() for bar in ax.patches) == pytest.approx(1, abs=0.01)


def test_a_frame_s_columns_are_matched_by_name(emulator, ax):
    plots.densities(emulator, pd.DataFrame({"b": [2], "a": [0.5]}), ax=ax)
    assert ax.get_legend().get_texts()[0].get_text() == "a = 0.5, b = 2"


def test_a_point_far_outside_gets_a_warning(result, ax):
    with pytest.warns(qfgp.QFGPWarning, match="far outside"):
        plots.outcomes(result, [5, 1], ax=ax)


def test_bad_arguments_are_named_and_leave_no_figure(emulator, result, trade_off):
    figures = pyplot.get_fignums()
    for call, message in [
        (lambda: plots.basis("model.qfgp"), "subject is a str"),
        (lambda: plots.basis(qfgp.QuantileEmulator()), "not been fitted"),
        (lambda: plots.basis(emulator, ax=np.empty(2, object)), "one matplotlib Axes"),
        (lambda: plots.fan(emulator, "aa"), "Did you mean 'a'"),
        (lambda: plots.fan(unusual("constant"), "x2"), "only one value"),
        (lambda: plots.fan(emulator, "a", [[0, 1], [1, 1]]), "at holds 2 points"),
        (lambda: plots.quantiles(emulator, [1, 2, 3]), r"expected \(m, 2\)"),
        (lambda: plots.densities(emulator, np.empty((0, 2))), "no rows"),
        (lambda: plots.approximation(emulator, [0.5, 1]), "Pass draws="),
        (lambda: plots.sensitivity(emulator, 0.4), "expected qfgp.Quantile"),
        (lambda: plots.convergence(emulator), "expected the Result"),
        (lambda: plots.convergence(result, qfgp.Mean()), "expected one of"),
        (lambda: plots.posterior(result, "a"), "fit is a Result"),
        (lambda: plots.pareto(result), "has one objective"),
        (lambda: plots.pareto(trade_off, qfgp.Mean()), "expected two of"),
    ]:
        with pytest.raises(qfgp.InputError, match=message):
            call()
    assert pyplot.get_fignums() == figures
