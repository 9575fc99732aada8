"""Any GPyTorch kernel, evaluated by GPyTorch on inputs in the user's units."""

import copy
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions import TransformedDistribution

from qfgp._base.errors import InputError, check_choice
from qfgp._gp.kernels import KERNELS
from qfgp._gp.solver import Solver
from qfgp._tensors.runtime import quiet_imports

with quiet_imports():
    from gpytorch.kernels import Kernel

GIVEN = "given"  # the name of a user's kernel, in files
KernelChoice = str | Kernel


def check_kernel(kernel: object) -> None:
    """Refuse what is neither None, a tuned kernel's name, nor a GPyTorch kernel for one GP."""
    if isinstance(kernel, Kernel):
        if len(kernel.batch_shape):
            raise InputError(
                f"kernel has the batch shape {tuple(kernel.batch_shape)}; expected none, since "
                "each basis function gets a copy of its own. Leave batch_shape out."
            )
    elif isinstance(kernel, str):
        check_choice("kernel", kernel, KERNELS)
    elif kernel is not None:
        raise InputError(
            f"kernel is {kernel!r:.80}; expected one of {', '.join(map(repr, KERNELS))}, or a "
            "GPyTorch kernel such as gpytorch.kernels.PeriodicKernel()."
        )


def check_width(kernel: Kernel, X: Tensor) -> None:
    """Refuse a kernel that cannot be evaluated on points like X (m, d)."""
    try:
        with torch.no_grad():
            shape = matrix(with_parameters(kernel, None, X.device), X[:2], X[:2]).shape
        if shape != (len(X[:2]),) * 2:
            raise ValueError(f"it gives a matrix of shape {tuple(shape)} for two points")
    except (RuntimeError, IndexError, ValueError) as error:
        raise InputError(
            f"kernel cannot be evaluated on {X.shape[1]} inputs: {error} "
            "Check its ard_num_dims and active_dims."
        ) from error


def describe(kernel: Kernel) -> str:
    """The kernel's build, without the values of its parameters: what a file can say of it."""
    words = [describe(part) for part in _parts(kernel)]
    words += [
        f"{name}={getattr(kernel, name):g}" for name in ("nu", "power") if name in vars(kernel)
    ]
    if kernel.active_dims is not None:
        words.append(f"active_dims={kernel.active_dims.tolist()}")
    if (kernel.ard_num_dims or 1) > 1:
        words.append(f"ard_num_dims={kernel.ard_num_dims}")
    return f"{type(kernel).__name__}({', '.join(words)})"


def _parts(module: torch.nn.Module) -> Iterable[Kernel]:
    for child in module.children():
        yield from [child] if isinstance(child, Kernel) else _parts(child)


def matrix(kernel: Kernel, A: Tensor, B: Tensor) -> Tensor:
    """(..., a, b) the kernel between points (..., a, d) and (..., b, d)."""
    return kernel(A, B).to_dense()


def parameters_of(kernel: Kernel) -> Tensor:
    """(p,) all of a kernel's raw parameters."""
    raw = [parameter.detach().flatten().double() for parameter in kernel.parameters()]
    return torch.cat(raw) if raw else torch.zeros(0, dtype=torch.float64)


def with_parameters(kernel: Kernel, raw: Tensor | None, device: torch.device) -> Kernel:
    """A float64 copy on the device, with the raw parameters (p,) if they are given."""
    own = copy.deepcopy(kernel).to(device, torch.float64)
    move_priors(own, lambda tensor: tensor.to(device, torch.float64))
    if raw is not None:
        torch.nn.utils.vector_to_parameters(raw.detach().clone(), own.parameters())
    return own


def move_priors(module: torch.nn.Module, move: Callable[[Tensor], Tensor]) -> None:
    """Move what `to` leaves behind: the law that a prior such as `LogNormalPrior` transforms."""
    for part in module.modules():
        if isinstance(part, TransformedDistribution):
            held = vars(part.base_dist)
            held |= {name: move(one) for name, one in held.items() if isinstance(one, Tensor)}


class Stacked(Kernel):
    """k kernels as one with the batch shape [k], which not every kernel can take by itself."""

    def __init__(self, parts: Iterable[Kernel]) -> None:
        listed = torch.nn.ModuleList(parts)
        super().__init__(batch_shape=torch.Size([len(listed)]))
        self.parts = listed

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **options: Any) -> Tensor:
        shape = torch.broadcast_shapes(x1.shape[:-2], x2.shape[:-2], self.batch_shape)
        A, B = (x.expand(*shape, -1, -1).unbind(-3) for x in (x1, x2))
        found = torch.stack([matrix(*one) for one in zip(self.parts, A, B, strict=True)], -3)
        return found.diagonal(dim1=-2, dim2=-1) if diag else found


@dataclass(frozen=True, eq=False)
class StockSolver(Solver):
    """The solver for a user's kernel: one copy for each GP."""

    kernels: tuple[Kernel, ...]

    @classmethod
    def of(cls, kernel: Kernel, raw: Tensor, **arrays: Any) -> Self:
        """With copies of `kernel` that hold the raw parameters (k, p)."""
        copies = (with_parameters(kernel, row, raw.device).requires_grad_(False) for row in raw)
        return cls(kernels=tuple(copies), **arrays)

    def correlation(self, A: Tensor, B: Tensor) -> Tensor:
        return torch.stack([matrix(kernel, A, B) for kernel in self.kernels])

    def correlation_within(self, X: Tensor) -> Tensor:
        return self.correlation(X, X)

    def select(self, rows: Tensor) -> Self:
        return replace(super().select(rows), kernels=tuple(self.kernels[i] for i in rows.tolist()))

    def arrays(self) -> dict[str, Tensor]:
        return super().arrays() | {"raw": torch.stack(list(map(parameters_of, self.kernels)))}
