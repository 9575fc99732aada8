"""A computation's share of the machine: the size of its chunks, a GPU's memory, and the cores."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import ParamSpec, TypeVar

import torch

from qfgp._base.cores import cores
from qfgp._base.errors import FitError

_P = ParamSpec("_P")
_T = TypeVar("_T")

BUDGET = 8 * 2**30  # bytes that chunks take on a GPU at most; or half of what is free, if less
_COPIES = 32  # of a chunk's largest tensor: all that a computation holds at once
_CACHED = 2**19  # numbers in such a tensor on a CPU
_SHRINKS, _FACTOR = 4, 4

# While a computation runs: how much its chunks have been shrunk, and each GPU's share before that.
_STATE: ContextVar[tuple[int, dict[torch.device, int]] | None] = ContextVar("chunks", default=None)


class DeviceMemoryError(FitError, torch.OutOfMemoryError):
    """Even small chunks did not fit."""


def _share(device: torch.device) -> int:
    """The numbers in a chunk's largest tensor: a power of two, so that it seldom changes."""
    try:
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        free = torch.cuda.mem_get_info(device)[0] + cached
    except (AssertionError, RuntimeError):  # it does not say, so running out will
        free = 2 * BUDGET
    return 2 ** (max(min(BUDGET, free // 2) // (8 * _COPIES), 1).bit_length() - 1)


def chunk_rows(device: torch.device, width: int) -> int:
    """Rows per chunk, if each has `width` numbers in the largest tensor that is made of them.

    A chunk is sized for the cache on a CPU, and for the free memory on a GPU.
    """
    if device.type != "cuda":
        return max(16, _CACHED // max(width, 1))
    shrunk, shares = _STATE.get() or (1, {})
    if device not in shares:
        shares[device] = _share(device)
    return max(1, shares[device] // (shrunk * max(width, 1)))


@contextmanager
def threads_at_most(count: int) -> Iterator[None]:
    """Limit torch's threads for a block."""
    before = torch.get_num_threads()
    if lowered := max(count, 1) < before:
        torch.set_num_threads(max(count, 1))
    try:
        yield
    finally:
        if lowered:
            torch.set_num_threads(before)


def within_means(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Run a computation that has no side effects, again in smaller chunks if memory runs out.

    It leaves one core free, for the user's simulator. torch's threads wait for each other after
    every operation, so one that must share its core would hold them all up.
    """

    @wraps(function)
    def wrapped(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        if _STATE.get() is not None:
            return function(*args, **kwargs)
        for tries in range(_SHRINKS + 1):
            token = _STATE.set((_FACTOR**tries, {}))
            try:
                with threads_at_most(cores() - 1):
                    return function(*args, **kwargs)
            except torch.OutOfMemoryError as error:
                said = str(error)  # the error itself would keep the failed try's tensors alive
            finally:
                _STATE.reset(token)
            torch.cuda.empty_cache()
        raise DeviceMemoryError(
            "The GPU ran out of memory, even in small chunks. Free some, ask about fewer points "
            f"at a time, or use device='cpu'. torch said: {said}"
        )

    return wrapped
