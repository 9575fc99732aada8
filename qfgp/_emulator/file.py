"""The model file: a NumPy archive of float64 arrays and one JSON header, with no pickle."""

import json
import math
import os
import zipfile
import zlib
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qfgp._bases.basis import Basis
from qfgp._emulator.surrogate import Observed, Surrogate
from qfgp._errors import StorageError
from qfgp._files import replacing
from qfgp._gp.fit import Fit
from qfgp._gp.kernels import KERNELS
from qfgp._gp.kriging import Kriging
from qfgp._quantiles.levels import LevelGrid
from qfgp._quantiles.support import Support

FORMAT, VERSION = "qfgp-emulator", 1
# Every array of the format and its shape: n inputs of dimension d, k functions on L levels.
_ARRAYS = {
    "grid": {"levels": "L"},
    "basis": {"centre": "L", "functions": "kL", "projector": "kL", "coefficients": "nk"},
    "kriging": {
        "centre": "d",
        "span": "d",
        "X": "nd",
        "y": "kn",
        "noise": "kn",
        "lengthscale": "kd",
        "signal": "k",
        "trend": "kt",
        "trend_variance": "kt",
    },
    "fit": {"theta": "kp", "nugget": "k", "noise_scale": "k"},
    "observed": {"curves": "nL", "steps": "nL", "variance": "nL", "counts": "n"},
    "surrogate": {"leftover": "rL"},
}
_PLAIN = ("common", "told", "independent", "logarithmic")


def finite(value: float) -> float | None:
    """JSON has no infinity, so the header holds null in its place."""
    return value if math.isfinite(value) else None


def write(path: str | os.PathLike[str], surrogate: Surrogate, about: dict[str, Any]) -> None:
    """Write the file whole or not at all; `about` is kept in its header."""
    support = surrogate.support
    header = {
        "format": FORMAT,
        "version": VERSION,
        "about": about,
        "kernel": surrogate.kriging.kernel,
        "support": asdict(support)
        | {"lower": finite(support.lower), "upper": finite(support.upper)},
        "freedom": finite(surrogate.freedom),
        **{key: getattr(surrogate, key) for key in _PLAIN},
    }
    arrays = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
    for part, shapes in _ARRAYS.items():
        owner = surrogate if part == "surrogate" else getattr(surrogate, part)
        arrays |= {f"{part}.{name}": getattr(owner, name).cpu().numpy() for name in shapes}
    with replacing(path, "model") as file:
        np.savez_compressed(file, allow_pickle=False, **arrays)


def read(path: str | os.PathLike[str], device: torch.device) -> tuple[Surrogate, dict[str, Any]]:
    """Read a model file, and the `about` it was written with."""
    try:
        file = open(path, "rb")  # noqa: SIM115
    except OSError as error:
        raise StorageError(f"Cannot read the model {path}: {error.strerror}.") from error
    try:
        with file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            if broken := archive.zip and archive.zip.testzip():
                raise ValueError(f"the checksum of {broken} is wrong")
            header = json.loads(archive["header"].tobytes())
            if header["format"] != FORMAT:
                raise ValueError(f"its format is {header['format']!r}")
            if header["version"] > VERSION:
                raise StorageError(
                    f"The model {path} has format version {header['version']}, from a newer "
                    f"release of qfgp; this one reads up to version {VERSION}. Upgrade qfgp."
                )
            return _assemble(header, _arrays(archive, device)), header["about"]
    except (zipfile.BadZipFile, zlib.error, OSError, EOFError, RuntimeError) as error:
        raise damaged(path, error) from error
    except (KeyError, ValueError, TypeError) as error:
        raise damaged(path, error) from error


def damaged(path: str | os.PathLike[str], error: Exception) -> StorageError:
    return StorageError(
        f"{path} is damaged, or is not a qfgp model ({error}). "
        "Restore it from a copy, or fit again."
    )


def _arrays(archive: Any, device: torch.device) -> dict[str, dict[str, Tensor]]:
    sizes: dict[str, int] = {}
    parts: dict[str, dict[str, Tensor]] = {part: {} for part in _ARRAYS}
    for part, shapes in _ARRAYS.items():
        for name, letters in shapes.items():
            array = archive[f"{part}.{name}"]
            expected = tuple(map(sizes.setdefault, letters, array.shape))
            if array.ndim != len(letters) or array.shape != expected or np.isnan(array).any():
                raise ValueError(f"{part}.{name} has the wrong shape, or holds NaN")
            parts[part][name] = torch.tensor(array, dtype=torch.float64, device=device)
    return parts


def _number(value: float | None, null: float) -> float:
    return null if value is None else float(value)


def _assemble(header: dict[str, Any], parts: dict[str, dict[str, Any]]) -> Surrogate:
    if header["kernel"] not in KERNELS:
        raise ValueError(f"its kernel is {header['kernel']!r}")
    low, high = map(float, header["told"])
    support = header["support"]
    return Surrogate(
        grid=LevelGrid(**parts["grid"]),
        basis=Basis(**parts["basis"]),
        fit=Fit(Kriging(header["kernel"], **parts["kriging"]), **parts["fit"]),
        support=Support(
            lower=_number(support["lower"], -math.inf),
            upper=_number(support["upper"], math.inf),
            origin=float(support["origin"]),
            step=float(support["step"]),
            atoms=tuple(map(float, support["atoms"])),
        ),
        observed=Observed(**parts["observed"]),
        leftover=parts["surrogate"]["leftover"],
        common=float(header["common"]),
        told=(low, high),
        freedom=_number(header["freedom"], math.inf),
        independent=bool(header["independent"]),
        logarithmic=bool(header["logarithmic"]),
    )
