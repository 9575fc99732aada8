"""Chunks keep to half of a GPU's free memory, and shrink if it runs out all the same."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import qfgp
from qfgp._tensors import ordered, resources

pytestmark = pytest.mark.filterwarnings("ignore::qfgp.QFGPWarning")

RNG, MIB = np.random.default_rng(0), 2**20
FREE = 64 * MIB


def fitted(d, device="cuda"):
    rng = np.random.default_rng(d)
    X = rng.random((60, d))
    draws = np.sin(3 * X).sum(1)[:, None] + rng.normal(size=(60, 50))
    return qfgp.QuantileEmulator(device=device, n_basis=2, kernel="matern52").fit(X, draws)


def best_of(space):
    return lambda one: qfgp.optimize_emulator(one, space, qfgp.Quantile(0.3))


def axes(*sizes):
    return {f"x{j}": np.linspace(0, 1, size) for j, size in enumerate(sizes)}


POINTS = RNG.random((3000, 20))
WORK = {
    "quantiles": (20, lambda one: one.quantile(POINTS, 0.5)),
    "intervals": (20, lambda one: one.interval(POINTS[:800], np.linspace(0.1, 0.9, 30))),
    "new runs": (20, lambda one: one.predictive.evaluate(POINTS, qfgp.CVaR(0.1))),
    "a list": (20, best_of(qfgp.Candidates(POINTS))),
    "a long axis": (2, best_of(qfgp.Grid(axes(3000, 70)))),
    "two axes": (2, best_of(qfgp.Grid(axes(1201, 1201)))),
    "many axes": (20, best_of(qfgp.Grid(axes(*[2] * 18, 1, 1)))),
}


@pytest.mark.parametrize("name", WORK)
def test_the_peak_stays_within_half_of_what_is_free(pretend, name):
    d, work = WORK[name]
    with pretend(claimed=FREE) as device:
        emulator = fitted(d)
        device.peak = held = device.used
        work(emulator)
    assert FREE / 200 < device.peak - held < FREE / 2


def test_and_within_the_budget_however_much_is_free(pretend):
    with pretend(2**40):
        rows = resources.chunk_rows(torch.device("cuda"), 1000)
    assert rows * 1000 * 8 == pytest.approx(resources.BUDGET / 32, rel=1e-3)


def test_chunks_shrink_when_memory_runs_out_and_the_answer_is_the_same(pretend):
    expected = fitted(20, "cpu").sample(POINTS, 2)
    with pretend(16 * MIB, claimed=1024 * MIB) as device:
        emulator = fitted(20)
        np.testing.assert_allclose(emulator.sample(POINTS, 2), expected, atol=1e-6)
        assert device.refusals
        device.capacity = device.used + 1000
        with pytest.raises(qfgp.FitError, match="ran out of memory, even in small chunks"):
            emulator.predict(POINTS)


@given(st.integers(0, 10**6), st.integers(1, 40))
def test_ordered_sums_and_statistics_agree_with_the_plain_ones(seed, n):
    rng = np.random.default_rng(seed)
    values, edges = torch.tensor(rng.random((n, 9))), torch.tensor(np.sort(rng.integers(9, size=4)))
    shares = ordered.running_shares(values[:, 0])
    np.testing.assert_allclose(shares, values[:, 0].cumsum(0) / values[:, 0].sum(), atol=1e-8)
    totals = torch.nn.functional.pad(values.cumsum(1), (1, 0))
    torch.testing.assert_close(ordered.segment_sums(values, edges), totals[:, edges].diff())
    assert ordered.middle_row(values).equal(values.median(0).values)
    assert ordered.kth_least(values, 3, 1).equal(values.kthvalue(3, 1, True).values)
