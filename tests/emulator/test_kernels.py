"""A user's GPyTorch kernel, in the emulator and in a study."""

import numpy as np
import pytest
from gpytorch import kernels
from numpy.testing import assert_allclose

import qfgp
from qfgp import InputError, QuantileEmulator


def wave(t, period):
    return np.sin(2 * np.pi * t / period) + 0.4 * np.cos(4 * np.pi * t / period)


def fit(period, kernel, **settings):
    rng = np.random.default_rng(0)
    t = rng.uniform(0, 3.3 * period, 40)
    draws = wave(t, period)[:, None] + 0.3 * rng.normal(size=(40, 200))
    return QuantileEmulator(kernel=kernel, n_basis=2, **settings).fit(t, draws)


@pytest.mark.filterwarnings("error::qfgp.QFGPWarning")
@pytest.mark.parametrize("period", [0.05, 1.0, 365.0])
def test_a_periodic_response_is_predicted_beyond_its_data(period):
    kernel, later = kernels.PeriodicKernel(), period * np.linspace(5, 7, 50)
    emulator = fit(period, kernel)
    assert_allclose(emulator.predict(later), wave(later, period), atol=0.15)
    assert kernel.period_length.item() == pytest.approx(np.log(2))  # the user's own is untouched


def test_a_given_kernel_fits_as_the_tuned_one_of_its_kind_does():
    t = np.linspace(0.1, 3, 30)
    given, tuned = (fit(1.0, kernel) for kernel in (kernels.MaternKernel(2.5), "matern52"))
    assert_allclose(given.predict(t), tuned.predict(t), atol=0.02)


def test_held_parameters_stay_as_they_were_given():
    kernel = kernels.PeriodicKernel()
    kernel.period_length = 2.0
    kernel.raw_period_length.requires_grad_(False)
    emulator = fit(1.0, kernel, method="paper")
    periods = [part.period_length.item() for part in emulator.model.solver.kernels]
    assert periods == pytest.approx([2.0, 2.0])


def test_the_kernel_is_given_again_on_loading(tmp_path):
    emulator, path = fit(1.0, kernels.PeriodicKernel()), tmp_path / "model.qfgp"
    emulator.save(path)
    again = QuantileEmulator.load(path, kernel=kernels.PeriodicKernel())
    assert_allclose(again.interval([9.3], 0.2), emulator.interval([9.3], 0.2))
    with pytest.raises(InputError, match=r"PeriodicKernel.*load\(path, kernel="):
        QuantileEmulator.load(path)
    from gpytorch.constraints import GreaterThan

    for other in (kernels.RQKernel(), kernels.PeriodicKernel(None, GreaterThan(0.5))):
        with pytest.raises(InputError, match="gives other values"):
            QuantileEmulator.load(path, kernel=other)


@pytest.mark.slow
def test_a_study_with_a_kernel_searches_and_resumes(tmp_path):
    def simulator(x, n, seed):
        return np.random.default_rng(seed).normal(wave(x[0], 4.0) - (x[1] - 0.5) ** 2, 0.1, n)

    def kernel():
        return kernels.PeriodicKernel(active_dims=[0]) * kernels.RBFKernel(active_dims=[1])

    def study(storage):
        space = qfgp.Grid({"t": np.linspace(0, 10, 101), "b": np.linspace(0, 1, 21)})
        options = qfgp.Options(kernel=kernel(), n_basis=1)
        return qfgp.Study(space, qfgp.Mean(), n_initial=20, options=options, storage=storage)

    path = tmp_path / "run.db"
    study(path).run(simulator, 2)
    result = study(path).run(simulator, 4)
    assert list(result.history) == list(study(None).run(simulator, 4).history)
    assert wave(result.x[0], 4.0) > 0.68 and abs(result.x[1] - 0.5) < 0.16
    with pytest.raises(InputError, match=r"Study.open\(path, kernel="):
        qfgp.Study.open(path).result()
    assert qfgp.Study.open(path, kernel=kernel()).result().value == pytest.approx(result.value)


@pytest.mark.parametrize(
    ("kernel", "words"),
    [
        (kernels.RBFKernel, "GPyTorch kernel such as"),
        (kernels.RBFKernel(batch_shape=(2,)), "batch shape"),
        (kernels.RBFKernel(ard_num_dims=3), "cannot be evaluated on 1 inputs"),
    ],
)
def test_a_kernel_that_cannot_serve_is_refused(kernel, words):
    with pytest.raises(InputError, match=words):
        fit(1.0, kernel)
