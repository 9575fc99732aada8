from functools import cache

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import qfgp
from qfgp._acquisition import scan
from qfgp._acquisition.maximise import is_exhaustive, maximise
from qfgp._gp.kernels import KERNELS, chord_errors, correlation
from qfgp._gp.solver import Pairs
from qfgp._gp.tuned import FactoredPairs
from qfgp._spaces.space import domain_of

FITS = {
    "smooth": {},
    "early": {"n": 4},
    "pure noise": {"kind": "noise"},
    "flat": {"kind": "flat"},
    "noise-free": {"kind": "exact"},
    "paper": {"method": "paper", "n_basis": 3},
    "rough": {"kernel": "matern32", "n": 90, "draws": 50},
}


@pytest.fixture(scope="module")
def fitted(fit):
    return cache(lambda name: fit(**FITS[name]))


def grid_of(shape, **more):
    return qfgp.Grid({f"x{j + 1}": np.linspace(0, 1, m) for j, m in enumerate(shape)}, **more)


def exhaustive(space, acquisition, count):
    X = torch.cat(list(domain_of(space).listed()))
    return acquisition(X[domain_of(space).feasible(X), None]).topk(count).values


@pytest.mark.parametrize("name", FITS)
@given(
    shape=st.sampled_from([(14, 15, 16), (2, 1500, 1), (9000, 1, 1), (60, 3, 25)]),
    form=st.sampled_from(["grid", "where", "gaps", "scattered"]),
    objective=st.sampled_from([qfgp.Quantile(0.05), qfgp.Mean(), qfgp.CVaR(0.9, "upper")]),
    direction=st.sampled_from(["maximize", "minimize"]),
    best=st.sampled_from([None, -5.0, 50.0]),
    constrained=st.booleans(),
    count=st.sampled_from([1, 20]),
)
def test_the_scan_equals_the_exhaustive_search(
    fitted, name, shape, form, objective, direction, best, constrained, count
):
    space, rng = grid_of(shape), np.random.default_rng(count)
    if form == "where":
        space = grid_of(shape, where=lambda X: np.sin(40 * X.sum(1)) > 0.8)
    elif form == "gaps":
        space = qfgp.Candidates(
            rng.permutation(torch.cat(list(domain_of(space).listed())).numpy())[:2200]
        )
    elif form == "scattered":
        space = qfgp.Candidates(rng.random((2200, 3)))
    limits = [qfgp.Constraint(qfgp.Quantile(0.5), 0.7, 1.6)] * constrained
    acquisition = qfgp.QFEI(fitted(name), objective, best, direction=direction, constraints=limits)
    shortlist = maximise(domain_of(space), acquisition, count)
    expected = exhaustive(space, acquisition, count)
    torch.testing.assert_close(shortlist.scores, expected, rtol=1e-4, atol=1e-6)
    assert domain_of(space).snap(shortlist.X)[1].all()


def test_many_slabs_give_the_same_best_point_and_few_are_scored(emulator, monkeypatch):
    space, acquisition = grid_of((40, 40, 40)), qfgp.QFEI(emulator, qfgp.Quantile(0.4))
    monkeypatch.setattr(scan, "chunk_rows", lambda device, width: 3)
    shortlist = maximise(domain_of(space), acquisition)
    torch.testing.assert_close(shortlist.scores, exhaustive(space, acquisition, 1))
    assert shortlist.scored < 0.03 * space.size


def test_points_that_are_ruled_out_get_no_exact_variance(fitted, monkeypatch):
    space = grid_of((40, 40, 40), where=lambda X: X[:, 0] == 0)
    acquisition = qfgp.QFEI(fitted("pure noise"), qfgp.Quantile(0.4))
    monkeypatch.delattr(FactoredPairs, "variances")
    monkeypatch.delattr(Pairs, "variances")
    found = maximise(domain_of(space), acquisition, 500).scores
    torch.testing.assert_close(found, exhaustive(space, acquisition, 500))


def test_two_long_axes_are_scanned_in_pieces(emulator, monkeypatch):
    monkeypatch.setattr(scan, "LONG", 50)
    space, acquisition = grid_of((130, 2, 70)), qfgp.QFEI(emulator, qfgp.Quantile(0.4))
    slabs = list(scan.grid_slabs(domain_of(space), emulator.model.solver))
    points = torch.cat([slab.points(torch.arange(slab.size)) for slab in slabs])
    assert sorted(domain_of(space).index(points).tolist()) == list(range(space.size))
    found = maximise(domain_of(space), acquisition, 5).scores
    torch.testing.assert_close(found, exhaustive(space, acquisition, 5))


def test_of_a_long_line_few_points_are_looked_at(emulator, monkeypatch):
    acquisition, seen = qfgp.QFEI(emulator, qfgp.Quantile(0.4)), []
    moments = acquisition.moments
    monkeypatch.setattr(acquisition, "moments", lambda X: seen.append(len(X)) or moments(X))
    maximise(domain_of(grid_of((1, 10**5, 1))), acquisition)
    assert 0 < sum(seen) < 10**4
    assert not is_exhaustive(qfgp.Grid({"n": range(10**8)}), True)


@pytest.mark.parametrize("kernel", KERNELS)
@given(st.floats(0.02, 20), st.floats(0, 1))
def test_chord_errors_bound_the_kernels_own(kernel, width, t):
    U, chord = torch.tensor([[0, t * width, width], [t - 1, 1, -t]], dtype=torch.float64)
    R = correlation(kernel, U.new_ones(1, 1), U[:, None], U[:, None], [False])[0]
    sag, drift = chord_errors(kernel, U[2])
    assert chord @ R @ chord <= sag**2 + 1e-14
    assert 2 - 2 * R[0, 1] <= drift**2 + 1e-14


@pytest.mark.parametrize("name", FITS)
def test_an_outline_bounds_the_mean(fitted, name):
    model, X = fitted(name).model, torch.tensor(np.random.default_rng(0).random((500, 3)))
    part, reach = model.outline(torch.arange(min(30, len(model.X))))
    mean, variance = part.moments(X)
    assert ((model.mean(X) - mean).abs() <= reach * variance.sqrt() + 1e-9).all()


def test_a_penalty_bars_the_best_points(emulator):
    space, acquisition = grid_of((15, 15, 15)), qfgp.QFEI(emulator, qfgp.Mean())
    best = maximise(domain_of(space), acquisition, 3)

    def penalty(X):
        return torch.where((X[:, None] == best.X[:2]).all(2).any(1), -torch.inf, 0.0)

    assert torch.equal(maximise(domain_of(space), acquisition, 1, penalty).X[0], best.X[2])


@pytest.mark.parametrize("scattered", [False, True])
@pytest.mark.parametrize("reach", [0.2, 0.6, 2])
def test_a_shunned_region_is_pruned_like_any_other(emulator, scattered, reach):
    space, acquisition = grid_of((30, 30, 30)), qfgp.QFEI(emulator, qfgp.Mean())
    if scattered:
        space = qfgp.Candidates(np.random.default_rng(0).random((27_000, 3)))
    X, peak = (
        torch.cat(list(domain_of(space).listed())),
        maximise(domain_of(space), acquisition).X[0],
    )

    def penalty(X):
        return -1e6 * ((X - peak).abs().amax(1) < reach).double() - X[:, 0]

    found = maximise(domain_of(space), acquisition, 5, penalty)
    expected = (acquisition(X[:, None]) + penalty(X)).topk(5).values
    torch.testing.assert_close(found.scores, expected, rtol=1e-9, atol=1e-6)
    assert found.scored < len(X) / 10


@pytest.mark.parametrize("name", ["smooth", "paper", "rough", "noise-free"])
def test_grid_products_equal_the_plain_posterior(fitted, name):
    solver, grid = fitted(name).model.solver, grid_of((5, 6, 7))
    parts = [
        ([j], domain_of(grid).points(torch.arange(domain_of(grid).count([j])), [j])) for j in (2, 0)
    ]
    pairs, left = solver.pairs(parts), domain_of(grid).points(torch.arange(6), [1])
    X = (left[:, None] + pairs.right).flatten(0, 1)
    mean, variance = solver.moments(X)
    slack = 1e-9 * float(solver.signal.max())
    torch.testing.assert_close(pairs.means(left).flatten(1).T, mean, rtol=1e-6, atol=1e-6)
    torch.testing.assert_close(pairs.variances(left).flatten(1).T, variance, rtol=0, atol=slack)
    coarse = solver.given(torch.arange(20)).pairs(parts).variance_bounds(left)
    assert (variance - slack <= coarse.flatten(1).T).all()

    weights = torch.rand(len(mean.T), 1, 6, 35, generator=torch.Generator().manual_seed(0)).double()
    sums = torch.stack([torch.block_diag(*one[0]) for one in weights])
    expected = sums @ solver.covariance(X, X)[0] @ sums.mT
    found = pairs.covariance(left[None], weights)[:, 0]
    torch.testing.assert_close(found, expected, rtol=1e-6, atol=100 * slack)


@pytest.mark.parametrize("axis", [(0.0, 1.0), np.linspace(0, 1, 1000)])
def test_refinement_reaches_the_best_of_a_fine_grid(emulator, axis):
    acquisition = qfgp.QFEI(emulator, qfgp.Quantile(0.4))
    space = qfgp.Box({"x1": axis, "x2": axis, "x3": axis})
    found = maximise(domain_of(space), acquisition).scores[0]
    assert found >= maximise(domain_of(grid_of((50, 50, 50))), acquisition).scores[0] - 0.02
