"""What every built-in simulator promises its caller."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
import torch

from qfgp import InputError, simulators


@pytest.fixture(params=list(simulators._BUILT_IN))
def simulator(request):
    return simulators.built_in(request.param)


def middle(simulator):
    return np.array([np.mean(axis) for axis in simulator.inputs.values()])


def test_draws_depend_on_the_seed_alone(simulator):
    x, state = middle(simulator), torch.get_rng_state()
    draws = simulator(x, 50, 3)
    assert (type(draws), draws.shape, draws.dtype) == (np.ndarray, (50,), np.float64)
    assert np.array_equal(draws, simulator(x.tolist(), np.int64(50), np.uint32(3)))
    assert np.array_equal(draws, pickle.loads(pickle.dumps(simulator))(x, 50, 3))
    assert not np.array_equal(draws, simulator(x, 50, 4))
    assert torch.equal(state, torch.get_rng_state())
    assert simulator(x, 1, 0).shape == (1,)


def test_a_tensor_gives_a_tensor(simulator):
    x = middle(simulator)
    assert torch.equal(simulator(torch.tensor(x), 20, 0), torch.tensor(simulator(x, 20, 0)))


def test_one_seed_gives_common_random_numbers(simulator):
    x = middle(simulator)
    assert np.corrcoef(simulator(x, 2000, 0), simulator(x * 1.005, 2000, 0))[0, 1] > 0.95


def test_editing_the_inputs_leaves_the_simulator_alone():
    simulators.toy.inputs["x1"].clear()
    assert len(simulators.toy.inputs["x1"]) == 10


@pytest.mark.parametrize(
    ("x", "n", "seed", "message"),
    [
        ([1, 1], 5, 0, r"shape \(2,\); expected \(m, 3\).*x1, x2, x3"),
        ([[1, 1, 1]] * 2, 5, 0, "x holds 2 points"),
        ([1, 1, np.inf], 5, 0, "NaN or infinite"),
        (["a", 1, 1], 5, 0, "real numbers"),
        ([1j, 1, 1], 5, 0, "real numbers"),
        ([1, 1, 1], 0, 0, "n is 0"),
        ([1, 1, 1], 2.5, 0, "n is 2.5"),
        ([1, 1, 1], True, 0, "n is True"),
        ([1, 1, 1], 5, None, "seed is None"),
        ([1, 1, 1], 5, -1, "seed is -1"),
        ([1, 1, 1], 5, 2**32, "seed is 4294967296"),
    ],
)
def test_bad_arguments_are_refused(x, n, seed, message):
    with pytest.raises(InputError, match=message):
        simulators.toy(x, n, seed)


def test_unknown_names_are_refused():
    with pytest.raises(InputError, match="Did you mean 'maintenance'"):
        simulators.built_in("Maintenance")
    assert not hasattr(simulators, "vme")


def test_command_needs_no_torch():
    code = "import sys; from qfgp.simulators import Command; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
