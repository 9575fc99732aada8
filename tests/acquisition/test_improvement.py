import mpmath
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from qfgp._acquisition.improvement import log_expected_improvement, log_improvement_bound


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


@pytest.mark.parametrize("u", [30, 2, 0, -0.999, -1.001, -8, -40, -199.9, -200.1, -1e4, -1e8])
def test_matches_high_precision_arithmetic_with_its_gradient(u):
    gap = tensor(2.0 * u).requires_grad_()
    found = log_expected_improvement(gap, tensor(4.0))
    found.backward()
    with mpmath.workdps(60):
        exact = 2 * (mpmath.npdf(u) + u * mpmath.ncdf(u))
        assert found.item() == pytest.approx(float(mpmath.log(exact)), rel=1e-12, abs=1e-12)
        assert gap.grad.item() == pytest.approx(float(mpmath.ncdf(u) / exact), rel=1e-6)


def test_matches_monte_carlo():
    sample = np.random.default_rng(0).normal(-0.3, 0.5, 10**6).clip(min=0)
    found = log_expected_improvement(tensor(-0.3), tensor(0.25)).exp().item()
    assert found == pytest.approx(sample.mean(), abs=4 * sample.std() / 1000)


def test_without_variance_it_is_the_plain_gain():
    found = log_expected_improvement(tensor(2.0, 0.0, -1.0), tensor(0.0, 0.0, 0.0))
    assert found.isfinite().all()
    assert found.exp().tolist() == pytest.approx([2.0, 0.0, 0.0])


@given(st.floats(-1e3, 1e3), st.floats(1e-8, 1e4), st.floats(1, 100))
def test_rises_with_the_variance_and_stays_just_below_its_bound(gap, variance, factor):
    low, high = log_expected_improvement(tensor(gap, gap), tensor(variance, variance * factor))
    bound = log_improvement_bound(tensor(gap), tensor(variance))[0]
    slack = 1e-12 * (1 + abs(low))
    assert low <= high + slack
    assert low - slack <= bound <= low + 0.5 + slack
