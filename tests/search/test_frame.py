"""A study goes through the GPyTorch model and the BoTorch acquisition, and disturbs nothing."""

import subprocess
import sys

import numpy as np
import pytest
import torch

import qfgp
from qfgp._gp.model import CoefficientModel

AXIS = np.linspace(0, 1, 60)
SPACES = {
    "grid": lambda: qfgp.Grid({"a": AXIS, "b": AXIS}),
    "box": lambda: qfgp.Box({"a": (0, 1), "b": qfgp.Log(0.1, 1), "c": [0.1, 0.2, 0.5]}),
}


def hill(x, n, seed):
    return np.random.default_rng(seed).normal(-((x - 0.5) ** 2).sum(), 0.1, n)


def run(space):
    return qfgp.optimize(hill, SPACES[space](), qfgp.Mean(), n_initial=8, n_iterations=2)


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize("door", [(qfgp.QFEI, "forward"), (CoefficientModel, "posterior")])
def test_no_study_gets_round_the_frame(space, door, monkeypatch):
    def shut(*arguments, **options):
        raise ZeroDivisionError

    monkeypatch.setattr(*door, shut)
    with pytest.raises(ZeroDivisionError):
        run(space)


@pytest.mark.parametrize("space", SPACES)
def test_inference_mode_changes_nothing_and_leaves_gradients_possible(space):
    with torch.inference_mode():
        result = run(space)
        acquisition = qfgp.QFEI(result.emulator, qfgp.Quantile(0.3))
        acquisition(torch.tensor(result.x)[None])
    assert list(result.history) == list(run(space).history)
    x = torch.tensor(result.x[None], requires_grad=True)
    acquisition(x).backward()
    assert x.grad.isfinite().all() and x.grad.any()


def test_gpytorchs_settings_and_the_environment_stay_as_they_were():
    code = """
import os, gpytorch, numpy as np
from gpytorch import settings as s

def state():
    fast = s.fast_computations
    flags = [f.on() for f in (fast.solves, fast.log_prob, fast.covar_root_decomposition)]
    sizes = (s.max_cholesky_size, s.max_eager_kernel_size, s.cholesky_max_tries)
    return flags, [size.value() for size in sizes], dict(os.environ)

before = state()
import qfgp
simulator = lambda x, n, seed: np.random.default_rng(seed).normal(x[0], 1, n)
for goal in (qfgp.Mean(), [qfgp.Mean(), qfgp.Quantile(0.1)]):
    qfgp.optimize(simulator, qfgp.Box({"a": (0, 1)}), goal, n_initial=4, n_iterations=1)
assert state() == before
print("same")
"""
    clean = {"PATH": "/usr/bin:/bin", "OMP_NUM_THREADS": "1", "PYTHONPATH": ":".join(sys.path)}
    assert subprocess.check_output([sys.executable, "-c", code], env=clean, text=True) == "same\n"
