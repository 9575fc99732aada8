"""Device discipline. Fake CUDA tensors hold no values, so they raise on any tensor left on the
CPU and on any value read back. `tests/device` compares real results."""

from dataclasses import fields, replace

import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

import qfgp
from qfgp._acquisition import scan
from qfgp._acquisition.improvement import log_expected_improvement, log_improvement_bound
from qfgp._acquisition.maximise import maximise
from qfgp._gp.coordinates import Layout
from qfgp._gp.likelihood import Problem, likelihood
from qfgp._spaces.space import domain_of
from qfgp._tensors.resources import chunk_rows

GRID = qfgp.Grid({"a": range(30), "b": range(30), "c": range(30)})


class Indexing(TorchFunctionMode):
    """A CPU build of torch cannot index a fake CUDA tensor, for want of a device guard.

    So after checking that all its tensors are on CUDA, run such a call with them relabelled.
    """

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if func.__name__ not in ("__getitem__", "__setitem__", "contiguous", "to"):
            return func(*args, **(kwargs or {}))
        tensors = [leaf for leaf in tree_leaves(args) if isinstance(leaf, torch.Tensor)]
        (device,) = {tensor.device for tensor in tensors}
        assert device.type == "cuda"
        for tensor in tensors:
            tensor.fake_device = torch.device("cpu")
        result = args[0] if func.__name__ == "to" else func(*args, **(kwargs or {}))
        for tensor in tensors if result is None else [*tensors, result]:
            tensor.fake_device = device
        return result


def on_cuda(record):
    """A copy of a dataclass with fake CUDA tensors of the same shapes."""
    values = {field.name: getattr(record, field.name) for field in fields(record)}
    shapes = {name: v.shape for name, v in values.items() if isinstance(v, torch.Tensor)}
    empty = {n: torch.empty(s, dtype=torch.float64, device="cuda") for n, s in shapes.items()}
    return replace(record, **empty)


@pytest.mark.parametrize("kernel", ["matern52", "matern32", "rbf"])
@pytest.mark.parametrize("noisy", [True, False])
def test_the_likelihood_stays_on_the_device(kernel, noisy):
    y = torch.zeros(4, 30)
    problem = Problem(Layout(((), (), (0.0, 1.0))), torch.zeros(30, 3), y, y if noisy else None)
    with FakeTensorMode(), Indexing():
        found = likelihood(
            kernel, on_cuda(problem), torch.empty(4, 7, dtype=torch.float64, device="cuda")
        )
    assert {getattr(found, field.name).device.type for field in fields(found)} == {"cuda"}


def test_prediction_and_the_scans_chunks_stay_on_the_device(emulator):
    real = emulator.model.solver
    with FakeTensorMode(), Indexing():
        solver = replace(on_cuda(real), coordinates=on_cuda(real.coordinates))
        coarse = solver.given(next(solver.informative_rows(solver.signal)))
        (slab,) = scan.grid_slabs(domain_of(GRID), solver)
        mean, variance = solver.moments(slab.points(torch.arange(9, device="cuda")))
        results = [
            log_improvement_bound(slab.means(solver), slab.variance_bounds(coarse)),
            log_expected_improvement(mean, variance),
            slab.variances(solver),
            solver.expecting(solver.X, solver.noise.T).held_out[1],
        ]
    assert {result.device.type for result in results} == {"cuda"}


def test_values_are_read_back_per_slab_and_not_per_chunk(emulator, monkeypatch):
    class Reads(TorchFunctionMode):
        count = 0

        def __torch_function__(self, func, types, args=(), kwargs=None):
            reading = ("item", "tolist", "nonzero", "cpu", "__bool__", "__int__", "__float__")
            self.count += func.__name__ in reading
            return func(*args, **(kwargs or {}))

    def reads(rows):
        for module in ("solver", "tuned"):
            monkeypatch.setattr(f"qfgp._gp.{module}.chunk_rows", lambda device, width: rows)
        with Reads() as mode:
            maximise(domain_of(space), acquisition)
        return mode.count

    space = qfgp.Candidates(np.random.default_rng(0).random((4000, 3)))
    acquisition = qfgp.QFEI(emulator, qfgp.Mean())
    maximise(domain_of(space), acquisition)
    assert 0 < reads(16) == reads(10**6)


def test_a_gpu_gets_larger_chunks():
    assert chunk_rows(torch.device("cuda"), 1000) > 50 * chunk_rows(torch.device("cpu"), 1000)
