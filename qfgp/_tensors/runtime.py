"""Where tensors live, and care for the caller's global state."""

import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, wraps
from typing import Any, ParamSpec, TypeVar

import torch

from qfgp._base.errors import InputError

Device = str | torch.device | None
_P = ParamSpec("_P")
_T = TypeVar("_T")

# glibc hands freed memory back to the system until it has seen one large block freed, and every
# chunk then pays for fresh pages: half the time of a scan. This block is never touched.
torch.empty(30 * 2**20, dtype=torch.uint8, device="cpu")


def resolve_device(device: Device) -> torch.device:
    """Return the named device (the CPU for None), or say why it cannot be used."""
    try:
        found = torch.device("cpu" if device is None else device)
    except (RuntimeError, TypeError) as error:
        raise InputError(f"device is {device!r}; expected 'cpu', 'cuda' or 'cuda:N'.") from error
    if found.type not in ("cpu", "cuda"):
        raise InputError(f"device is {device!r}; expected 'cpu' or 'cuda', which have float64.")
    if found.type == "cuda" and (found.index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"device is {device!r}, but torch sees {torch.cuda.device_count()} CUDA devices here. "
            "Use device='cpu', or a CUDA build of torch on a machine with a GPU."
        )
    if found.type == "cuda" and torch.are_deterministic_algorithms_enabled():
        _check_products(found)
    return found


def _check_products(device: torch.device) -> None:
    """Older versions of torch refuse deterministic matrix products unless cuBLAS was set up."""
    try:
        torch.mm(*torch.ones(2, 2, 2, dtype=torch.float64, device=device))
    except RuntimeError as error:
        if "CUBLAS_WORKSPACE_CONFIG" not in str(error):
            raise
        raise InputError(
            "torch is in deterministic mode, in which this version cannot multiply matrices on "
            "CUDA as it stands. Set CUBLAS_WORKSPACE_CONFIG=:4096:8 before Python starts."
        ) from error


def outside_inference(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Run without gradients, but with tensors that autograd can still use later.

    Those made in a caller's `torch.inference_mode()` could not be.
    """

    @wraps(function)
    def wrapped(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        with torch.inference_mode(False), torch.no_grad():
            return function(*args, **kwargs)

    return wrapped


def constant(method: Callable[[Any], _T]) -> "cached_property[_T]":
    """A cached property whose tensors suit every later caller, whatever the first one's mode."""
    return cached_property(outside_inference(method))


@contextmanager
def quiet_imports() -> Iterator[None]:
    """Import GPyTorch, BoTorch or scikit-learn without what that does to the whole process.

    They warn of `torch.jit.script` and set environment variables, and BoTorch changes GPyTorch's
    default settings.
    """
    environment, kept = dict(os.environ), []
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=r".*torch\.jit\.script")
            if "botorch" not in sys.modules:
                kept = _gpytorch_settings()
            yield
    finally:
        for setting, name, value in kept:
            setattr(setting, name, value)
        for name in os.environ.keys() - environment.keys():
            del os.environ[name]


def _gpytorch_settings() -> list[tuple[type, str, Any]]:
    from gpytorch import settings
    from linear_operator import settings as operators

    return [
        (setting, name, getattr(setting, name))
        for setting in (*vars(settings).values(), *vars(operators).values())
        for name in ("_default", "_global_value")
        if isinstance(setting, type) and name in vars(setting)
    ]
