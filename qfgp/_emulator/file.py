"""The model file: a NumPy archive of float64 arrays and one JSON header, with no pickle."""

import json
import math
import os
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import asdict
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from qfgp._bases.basis import Basis
from qfgp._draws import UNNAMED
from qfgp._emulator.outputs import Outputs
from qfgp._emulator.pairing import Pairing
from qfgp._emulator.surrogate import Observed, Surrogate
from qfgp._emulator.table import Table
from qfgp._errors import InputError, StorageError
from qfgp._files import replacing
from qfgp._gp.fit import Fit
from qfgp._gp.kernels import KERNELS
from qfgp._gp.model import CoefficientModel
from qfgp._gp.solver import Solver
from qfgp._gp.stock import GIVEN, Kernel, StockSolver, check_kernel, describe, parameters_of
from qfgp._gp.tuned import TunedSolver
from qfgp._quantiles.levels import LevelGrid
from qfgp._quantiles.support import Support
from qfgp._quantiles.warp import Warp
from qfgp._spaces.encoding import Encoding
from qfgp._spaces.inputs import Input

FORMAT, VERSION = "qfgp-emulator", 2
Header = dict[str, Any]
Arrays = dict[str, np.ndarray]
# One output's arrays and their shapes: n inputs of dimension d, k functions on L levels, and GPs
# that hold m inputs. A table has all N inputs and T draws, of which the n are a sample.
_ARRAYS = {
    "grid": {"levels": "L"},
    "basis": {"centre": "L", "functions": "kL", "projector": "kL", "coefficients": "nk"},
    "kriging": {
        "centre": "d",
        "span": "d",
        "X": "md",
        "y": "km",
        "noise": "km",
        "signal": "k",
        "trend": "kt",
        "trend_variance": "kt",
    },
    "fit": {"theta": "kp", "nugget": "k", "noise_scale": "k"},
    "observed": {
        "curves": "nL",
        "steps": "nL",
        "variance": "nL",
        "counts": "n",
        "cells": "nc",
        "spreads": "nc",
        "surprises": "ns",
    },
    "surrogate": {"leftover": "rL"},
}
_TUNED, _STOCK = {"lengthscale": "kd"}, {"raw": "kq", "probe": "kaa"}
_FURTHER = {
    "pairing": {"overlap": "nn", "law": "w", "orders": "k"},
    "runs": {"X": "nd", "y": "kn", "noise": "kn"},
    "table": {"X": "Nd", "counts": "N", "y": "T"},
}
_PROBED = 6  # inputs at which a user's kernel is recorded, to know it again


def _from_version_1(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """Format 1 has one output, inputs that are all plain numbers, and no transforms."""
    about, X = header["about"], arrays["kriging.X"]
    names = about["names"] or [f"x{j + 1}" for j in range(X.shape[1])]
    inputs = [Input(name, bool((x == x.round()).all())) for name, x in zip(names, X.T, strict=True)]
    shared = {"about": about, "inputs": [one.to_dict() for one in inputs]}
    arrays = arrays | {"observed.surprises": np.zeros((len(X), 2))}
    arrays |= dict.fromkeys(("observed.cells", "observed.spreads"), X[:, :0])
    output = {key: value for key, value in header.items() if key not in shared}
    return shared | {
        "outputs": [output | {"name": UNNAMED, "warp": asdict(Warp()), "bends": []}]
    }, {f"0.{name}": array for name, array in arrays.items()}


_UPGRADES: dict[int, Callable[[Header, Arrays], tuple[Header, Arrays]]] = {1: _from_version_1}


def finite(value: float) -> float | None:
    """JSON has no infinity, so the header holds null in its place."""
    return value if math.isfinite(value) else None


def write(path: str | os.PathLike[str], outputs: Outputs, about: dict[str, Any]) -> None:
    """Write the file whole or not at all; `about` is kept in its header."""
    header = {
        "format": FORMAT,
        "version": VERSION,
        "about": about,
        "inputs": [one.to_dict() for one in outputs.encoding.inputs],
        "outputs": [_record(name, surrogate) for name, surrogate in outputs.items()],
    }
    arrays = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
    for i, surrogate in enumerate(outputs.values()):
        arrays |= {
            f"{i}.{name}": value.cpu().numpy() for name, value in _tensors(surrogate).items()
        }
    with replacing(path, "model") as file:
        np.savez_compressed(file, allow_pickle=False, **arrays)


def _record(name: str, surrogate: Surrogate) -> Header:
    support, solver = surrogate.support, surrogate.model.solver
    return {
        "name": name,
        "kernel": surrogate.model.kernel_name,
        "given": describe(solver.kernels[0]) if isinstance(solver, StockSolver) else None,
        "support": asdict(support)
        | {"lower": finite(support.lower), "upper": finite(support.upper)},
        "freedom": finite(surrogate.freedom),
        "common": surrogate.shared_error,
        "told": surrogate.known_levels,
        "independent": surrogate.independent,
        "logarithmic": surrogate.logarithmic,
        "warp": asdict(surrogate.warp),
        "bends": surrogate.encoding.scales,
    }


def _tensors(surrogate: Surrogate) -> dict[str, Tensor]:
    solver, encoding = surrogate.model.solver, surrogate.encoding
    own = solver.arrays() | {"centre": encoding.centre, "span": encoding.span}
    if isinstance(solver, StockSolver):
        own["probe"] = _probe(solver)
    tensors = {f"kriging.{name}": value for name, value in own.items()}
    for part in _ARRAYS.keys() - {"kriging"}:
        owner = surrogate if part == "surrogate" else getattr(surrogate, part)
        tensors |= {f"{part}.{name}": getattr(owner, name) for name in _ARRAYS[part]}
    further = {"pairing": surrogate.pairing, "runs": solver.runs, "table": surrogate.table}
    for part, held in further.items():
        tensors |= {f"{part}.{name}": getattr(held, name) for name in _FURTHER[part] if held}
    return dict(sorted(tensors.items()))


def _probe(solver: Solver) -> Tensor:
    return solver.correlation(solver.X[:_PROBED], solver.X[:_PROBED])


def read(
    path: str | os.PathLike[str], device: torch.device, kernel: Kernel | None
) -> tuple[Outputs, dict[str, Any]]:
    """Read a model file of any version, and the `about` it was written with."""
    check_kernel(kernel)
    try:
        file = open(path, "rb")  # noqa: SIM115
    except OSError as error:
        raise StorageError(f"Cannot read the model {path}: {error.strerror}.") from error
    try:
        with file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            if broken := archive.zip and archive.zip.testzip():
                raise ValueError(f"the checksum of {broken} is wrong")
            arrays = dict(archive)
        header = json.loads(arrays.pop("header").tobytes())
        if header["format"] != FORMAT:
            raise ValueError(f"its format is {header['format']!r}")
        if header["version"] > VERSION:
            raise StorageError(
                f"The model {path} has format version {header['version']}, from a newer "
                f"release of qfgp; this one reads up to version {VERSION}. Upgrade qfgp."
            )
        for version in range(header["version"], VERSION):
            header, arrays = _UPGRADES[version](header, arrays)
        inputs, surrogates = tuple(map(Input.from_dict, header["inputs"])), {}
        for i, record in enumerate(header["outputs"]):
            parts = _parts(arrays, f"{i}.", record["kernel"], len(inputs), device)
            solver = _solver(record, parts["kriging"], inputs, kernel, path)
            surrogates[str(record["name"])] = _surrogate(record, parts, solver)
        if not surrogates:
            raise ValueError("it holds no output")
        return Outputs(surrogates), header["about"]
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, OSError, EOFError, RuntimeError) as error:
        raise damaged(path, error) from error
    except (LookupError, ValueError, TypeError) as error:
        raise damaged(path, error) from error


def damaged(path: str | os.PathLike[str], error: Exception) -> StorageError:
    return StorageError(
        f"{path} is damaged, or is not a qfgp model ({error}). "
        "Restore it from a copy, or fit again."
    )


def _parts(
    arrays: Arrays, prefix: str, kernel: str, d: int, device: torch.device
) -> dict[str, dict[str, Any]]:
    if kernel not in (*KERNELS, GIVEN):
        raise ValueError(f"its kernel is {kernel!r}")
    sizes = {"d": d}
    table = _ARRAYS | {"kriging": _ARRAYS["kriging"] | (_STOCK if kernel == GIVEN else _TUNED)}
    table |= {k: own for k, own in _FURTHER.items() if f"{prefix}{k}.{next(iter(own))}" in arrays}
    if table.keys() & _FURTHER.keys():
        table["kriging"] |= {"shared": "kmm"}
    parts: dict[str, dict[str, Tensor]] = {part: {} for part in table}
    for part, shapes in table.items():
        for name, letters in shapes.items():
            array = arrays[f"{prefix}{part}.{name}"]
            expected = tuple(map(sizes.setdefault, letters, array.shape))
            if array.ndim != len(letters) or array.shape != expected or np.isnan(array).any():
                raise ValueError(f"{part}.{name} has the wrong shape, or holds NaN")
            parts[part][name] = torch.tensor(array, dtype=torch.float64, device=device)
    if "runs" not in parts and sizes["m"] != sizes["n"]:
        raise ValueError("its GPs do not suit its inputs")
    return parts


def _solver(
    record: Header, arrays: dict[str, Any], inputs: tuple[Input, ...], kernel: Any, path: object
) -> Solver:
    bends = tuple(map(float, record["bends"]))
    encoding = Encoding(inputs, arrays.pop("centre"), arrays.pop("span"), bends)
    arrays["coordinates"] = encoding
    if arrays["trend"].shape[1] != len(encoding.layout.owners):
        raise ValueError("its trend does not suit its inputs")
    if record["kernel"] != GIVEN:
        if kernel not in (None, record["kernel"]):
            raise InputError(f"{path} has the kernel {record['kernel']!r}. Leave kernel= out.")
        return TunedSolver(kernel=record["kernel"], **arrays)
    needed = f"{path} was fitted with the kernel {record['given']}"
    if not isinstance(kernel, Kernel):
        raise InputError(
            f"{needed}, and a file holds no code. Give it again: "
            "QuantileEmulator.load(path, kernel=...)."
        )
    raw, probe = arrays.pop("raw"), arrays.pop("probe")
    if describe(kernel) == record["given"] and len(parameters_of(kernel)) == raw.shape[1]:
        solver = StockSolver.of(kernel, raw, **arrays)
        if (_probe(solver) - probe).abs().max() <= 1e-5 * probe.abs().max():
            return solver
    raise InputError(
        f"{needed}, but this {describe(kernel)} gives other values. Build it as it was built then, "
        "with the same constraints; its fitted parameters come from the file."
    )


def _number(value: float | None, null: float) -> float:
    return null if value is None else float(value)


def _surrogate(record: Header, parts: dict[str, dict[str, Any]], solver: Solver) -> Surrogate:
    low, high = map(float, record["told"])
    support = record["support"]
    return Surrogate(
        grid=LevelGrid(**parts["grid"]),
        basis=Basis(**parts["basis"]),
        fit=Fit(
            CoefficientModel(solver.standing_for(**parts["runs"]) if "runs" in parts else solver),
            **parts["fit"],
        ),
        support=Support(
            lower=_number(support["lower"], -math.inf),
            upper=_number(support["upper"], math.inf),
            origin=float(support["origin"]),
            step=float(support["step"]),
            atoms=tuple(map(float, support["atoms"])),
        ),
        observed=Observed(**parts["observed"]),
        leftover=parts["surrogate"]["leftover"],
        shared_error=float(record["common"]),
        known_levels=(low, high),
        freedom=_number(record["freedom"], math.inf),
        independent=bool(record["independent"]),
        logarithmic=bool(record["logarithmic"]),
        warp=Warp.from_dict(record["warp"]),
        pairing=Pairing(**parts["pairing"]) if "pairing" in parts else None,
        table=Table(cast(Encoding, solver.coordinates), **parts["table"])
        if "table" in parts
        else None,
    )
