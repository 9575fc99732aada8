"""A pretend GPU with real values: CPU tensors whose storage is marked, and that claim cuda:0.

It raises what CUDA would on mixed devices, on `.numpy()`, on a generator of another device, and
when its memory is used up. It also refuses what is not deterministic there, and too many
matrices for `eigh`. It sees no backward pass, other thread or real kernel.
"""

import weakref
from contextlib import contextmanager
from unittest import mock

import pytest
import torch
from torch.overrides import TorchFunctionMode

CUDA, CPU, RealGenerator = torch.device("cuda:0"), torch.device("cpu"), torch.Generator
MAY_MIX = {"copy_", "_has_compatible_shallow_copy_type", "__set__", "broadcast_tensors"}
SHAPED_LIKE = {"view_as", "expand_as"}
UNORDERED = {"cumsum", "cumsum_", "index_add", "index_add_", "histc", "kthvalue"}


def on_gpu(tensor):
    return getattr(tensor.untyped_storage(), "on_gpu", False)


def tensors_in(value):
    if isinstance(value, torch.Tensor):
        return [value]
    if isinstance(value, list | tuple):
        return [tensor for one in value for tensor in tensors_in(one)]
    return []


class Generator(RealGenerator):
    def __new__(cls, device="cpu"):
        return super().__new__(cls)

    def __init__(self, device="cpu"):
        self.place = CUDA if torch.device(device).type == "cuda" else CPU

    device = property(lambda self: self.place)


class Pretend(TorchFunctionMode):
    """Has `capacity` bytes, of which `used` are taken now and `peak` were at most."""

    def __init__(self, capacity):
        super().__init__()
        self.capacity, self.used, self.peak, self.refusals = capacity, 0, 0, 0

    def release(self, size):
        self.used -= size

    def mark(self, result):
        for storage in (one.untyped_storage() for one in tensors_in(result) if not on_gpu(one)):
            if self.used + storage.nbytes() > self.capacity:
                self.refusals += 1
                raise torch.OutOfMemoryError(f"Tried to allocate {storage.nbytes()} bytes.")
            storage.on_gpu = True
            self.used += storage.nbytes()
            self.peak = max(self.peak, self.used)
            weakref.finalize(storage, self.release, storage.nbytes())
        return result

    def attribute(self, getter, tensor):
        name = getattr(getter.__self__, "__name__", "")
        claims = {"device": CUDA, "is_cuda": True, "is_cpu": False}
        if not on_gpu(tensor):
            return getter(tensor)
        return claims[name] if name in claims else self.mark(getter(tensor))

    def move(self, name, tensor, others, copy):
        goal, dtype = {"cpu": False, "cuda": True}.get(name, on_gpu(tensor)), tensor.dtype
        for other in others:
            if isinstance(other, torch.Tensor):
                goal, dtype = on_gpu(other), other.dtype
            elif isinstance(other, torch.dtype):
                dtype = other
            elif isinstance(other, str | torch.device):
                goal = torch.device(other).type == "cuda"
        moved = tensor.to(dtype, copy=copy or goal != on_gpu(tensor))
        return self.mark(moved) if goal else moved

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), func.__name__
        if name == "__get__":
            return self.attribute(func, args[0])
        if name == "_parse_to":
            return func(*args, **kwargs)
        if name in ("to", "cpu", "cuda", "type_as"):
            return self.move(
                name, args[0], [*args[1:], *kwargs.values()], kwargs.get("copy", False)
            )
        given = tensors_in([*args, *kwargs.values()])
        on = [on_gpu(tensor) for tensor in given]
        goal = any(on)
        if kwargs.get("device") is not None:
            goal, kwargs["device"] = torch.device(kwargs["device"]).type == "cuda", CPU
            if name in ("as_tensor", "asarray") and given and on[0] != goal:
                args = (args[0].clone(), *args[1:])
        elif name.startswith("new_") or name in SHAPED_LIKE:
            goal = on[0]
        elif name in ("tensor", "as_tensor") and not isinstance(args[0], torch.Tensor):
            goal = False
        elif goal:
            check(name, args, given, on)
        if (source := kwargs.get("generator")) and (source.device.type == "cuda") != goal:
            raise RuntimeError(f"{name}: the generator is on {source.device}")
        result = func(*args, **kwargs)
        return self.mark(result) if goal and name not in MAY_MIX else result


def check(name, args, given, on):
    if name in ("numpy", "__array__"):
        raise TypeError("can't convert cuda:0 device type tensor to numpy")
    if (name in UNORDERED and given[0].is_floating_point()) or (name == "median" and args[1:]):
        raise RuntimeError(f"{name} is not deterministic on CUDA")
    if name == "linalg_eigh" and given[0].shape[:-2].numel() > 32_000:
        raise RuntimeError("cusolver error: CUSOLVER_STATUS_INVALID_VALUE")
    stray = [tensor for tensor, own in zip(given, on, strict=True) if not own]
    if name in ("__getitem__", "__setitem__") and on[0]:  # indices may be on the CPU
        stray = [tensor for tensor in tensors_in(args[2:]) if not on_gpu(tensor)]
    if name not in MAY_MIX and any(one.ndim or name in ("cat", "stack") for one in stray):
        raise RuntimeError(f"{name}: found at least two devices, cuda:0 and cpu")


@contextmanager
def pretending(capacity=2**35, claimed=None):
    """`claimed` is the capacity that it reports, if that is not the true one."""
    device, before = Pretend(capacity), torch.are_deterministic_algorithms_enabled()
    torch.use_deterministic_algorithms(True)
    try:
        with (
            mock.patch("torch.cuda.device_count", lambda: 1),
            mock.patch(
                "torch.cuda.mem_get_info", lambda _: ((claimed or capacity) - device.used, 0)
            ),
            mock.patch("torch.Generator", Generator),
            device,
        ):
            yield device
    finally:
        torch.use_deterministic_algorithms(before)


@pytest.fixture
def pretend():
    return pretending


@pytest.fixture(
    params=[
        pytest.param("pretend", marks=pytest.mark.pretend),
        pytest.param("real", marks=pytest.mark.cuda),
    ]
)
def gpu(request):
    """A block in which "cuda" is the pretend GPU, or a real one; and how close it must come."""
    if request.param == "pretend":
        return pretending, 1e-6
    if not torch.cuda.is_available():
        pytest.skip("no GPU")
    return lambda: torch.cuda.device(0), 1e-3
