"""Where tensors live, how large a chunk is there, and quiet imports of the torch libraries."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from qfgp._errors import InputError

Device = str | torch.device | None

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
    return found


def chunk_rows(device: torch.device, width: int) -> int:
    """Rows of `width` numbers per chunk: sized for the cache on a CPU, and to fill a GPU."""
    return max(16, (2**26 if device.type == "cuda" else 2**19) // max(width, 1))


@contextmanager
def quiet_imports() -> Iterator[None]:
    """Hide the notice about `torch.jit.script` that importing GPyTorch or BoTorch sets off."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=r".*torch\.jit\.script")
        yield
