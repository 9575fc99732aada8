"""The model file: a NumPy archive of arrays and one JSON header, with no pickle."""

import json
import math
import os
import zipfile
import zlib
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from qfgp._base.errors import InputError, StorageError
from qfgp._base.files import replacing
from qfgp._bases.basis import Basis
from qfgp._emulator import runs_file
from qfgp._gp.fit import Fit
from qfgp._gp.kernels import KERNELS
from qfgp._gp.model import CoefficientModel
from qfgp._gp.solver import Solver
from qfgp._gp.stock import GIVEN, Kernel, StockSolver, check_kernel, describe, parameters_of
from qfgp._gp.tuned import TunedSolver
from qfgp._laws.curves.law import CurveLaw
from qfgp._laws.dataset import Dataset
from qfgp._laws.law import Law, Observed
from qfgp._laws.outputs import Outputs
from qfgp._laws.pairing import Pairing
from qfgp._laws.regimes.family import Shapes
from qfgp._laws.regimes.law import Parts, RegimeLaw
from qfgp._laws.sequence.chain import Chain
from qfgp._legacy.curves import EarlierCurves
from qfgp._legacy.emulator import upgraded
from qfgp._quantiles.levels import LevelGrid
from qfgp._quantiles.support import Support
from qfgp._quantiles.warp import Warp
from qfgp._spaces.encoding import Encoding
from qfgp._spaces.inputs import Input

FORMAT, VERSION = "qfgp-emulator", 3
Header = dict[str, Any]
Arrays = dict[str, np.ndarray]
Groups = dict[str, dict[str, Any]]
# One output's arrays and their shapes. It has N inputs of dimension d, of which n are summarised on
# L levels, and k GPs that hold m inputs. A mixture has K regimes and A atoms.
_ARRAYS = {
    "grid": {"levels": "L"},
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
    "observed": {"steps": "nL", "counts": "n", "all_counts": "N"},
}
_KINDS = {
    "curves": {
        "basis": {"centre": "L", "functions": "kL", "projector": "kL"},
        "curves": {"leftover": "rL", "residuals": "ns"},
    },
    "regimes": {
        "shapes": {"skew": "K", "tail": "K"},
        "parts": {"atoms": "A", "offsets": "k", "sides": "S"},
    },
}
_TUNED, _STOCK = {"lengthscale": "kd"}, {"raw": "kq", "probe": "kaa"}
_OPTIONAL = {
    "pairing": {"overlap": "nn", "law": "w", "orders": "k"},
    "runs": {"X": "nd", "y": "kn", "noise": "kn"},
}
_PROBED = 6  # inputs at which a user's kernel is recorded, to know it again


def finite(value: float) -> float | None:
    """JSON has no infinity, so the header holds null in its place."""
    return value if math.isfinite(value) else None


def write(path: str | os.PathLike[str], outputs: Outputs, about: dict[str, Any]) -> None:
    """Write the file whole or not at all; `about` is kept in its header."""
    laws = outputs.with_draws()
    header = {
        "format": FORMAT,
        "version": VERSION,
        "about": about,
        "inputs": [one.to_dict() for one in outputs.encoding.inputs],
        "outputs": [_record(name, law) for name, law in laws.items()],
    }
    records, arrays = runs_file.stored(outputs)
    arrays["header"] = np.frombuffer(json.dumps(header | records).encode(), np.uint8)
    for i, law in enumerate(laws.values()):
        arrays |= {f"{i}.{name}": value.cpu().numpy() for name, value in _tensors(law).items()}
    with replacing(path, "model") as file:
        np.savez_compressed(file, allow_pickle=False, **arrays)


def _record(name: str, law: Law) -> Header:
    support, solver = law.support, law.model.solver
    record = {
        "name": name,
        "kernel": law.model.kernel_name,
        "given": describe(solver.kernels[0]) if isinstance(solver, StockSolver) else None,
        "support": asdict(support)
        | {"lower": finite(support.lower), "upper": finite(support.upper)},
        "freedom": finite(law.freedom),
        "common": law.shared_error,
        "told": law.known_levels,
        "independent": law.independent,
        "noiseless": law.observed.noiseless,
        "reported": law.observed.reported,
        "warp": asdict(law.warp),
        "bends": law.encoding.scales,
        "seen": law.encoding.seen,
    }
    if isinstance(law, RegimeLaw):
        return record | {"kind": "regimes", "reference": law.parts.reference}
    flags = {key: getattr(law, key) for key in ("logarithmic", "nugget_effects")}
    earlier = {"rounds": law.rounds} if isinstance(law, EarlierCurves) else None
    return record | {"kind": "curves", "earlier": earlier} | flags


def _tensors(law: Law) -> dict[str, Tensor]:
    solver, encoding = law.model.solver, law.encoding
    own = solver.arrays() | {"centre": encoding.centre, "span": encoding.span}
    if isinstance(solver, StockSolver):
        own["probe"] = _probe(solver)
    if solver.shared is not None:
        own["shared"] = solver.shared.tril()  # it is symmetric, and zeros take no room
    owners = vars(law) | {"curves": law, "runs": solver.runs}
    if isinstance(law, RegimeLaw):
        owners["shapes"] = law.parts.shapes
    kind = _KINDS["regimes" if isinstance(law, RegimeLaw) else "curves"]
    tensors = {f"kriging.{name}": value for name, value in own.items()}
    for part, names in (_ARRAYS | kind | _OPTIONAL).items():
        if owners.get(part) is not None:
            tensors |= {f"{part}.{name}": getattr(owners[part], name) for name in names}
    return dict(sorted(tensors.items()))


def _probe(solver: Solver) -> Tensor:
    return solver.correlation(solver.X[:_PROBED], solver.X[:_PROBED])


class Stored(NamedTuple):
    """What a file holds; `series` names those that the emulator shows."""

    about: dict[str, Any]
    inputs: tuple[Input, ...]
    laws: dict[str, Law]
    dataset: Dataset | None
    chain: Chain | None
    series: list[str]


def read(path: str | os.PathLike[str], device: torch.device, kernel: Kernel | None) -> Stored:
    """Read a model file of any version."""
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
        header, arrays = upgraded(header, arrays)
        inputs, laws = tuple(map(Input.from_dict, header["inputs"])), {}
        for i, record in enumerate(header["outputs"]):
            parts = _parts(arrays, f"{i}.", record, len(inputs), device)
            solver = _solver(record, parts["kriging"], inputs, kernel, path)
            laws[str(record["name"])] = _law(record, parts, solver)
        dataset, series = runs_file.dataset_in(header, arrays), header.get("series", [])
        if not (laws or series):
            raise ValueError("it holds no output")
        chain = runs_file.chain_in(header, arrays, dataset, device) if dataset else None
        return Stored(header["about"], inputs, laws, dataset, chain, series)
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


def _parts(arrays: Arrays, prefix: str, record: Header, d: int, device: torch.device) -> Groups:
    if (kernel := record["kernel"]) not in (*KERNELS, GIVEN):
        raise ValueError(f"its kernel is {kernel!r}")
    sizes = {"d": d}
    table = _ARRAYS | {"kriging": _ARRAYS["kriging"] | (_STOCK if kernel == GIVEN else _TUNED)}
    table |= _KINDS[record["kind"]]
    table |= {k: own for k, own in _OPTIONAL.items() if f"{prefix}{k}.{next(iter(own))}" in arrays}
    if table.keys() & _OPTIONAL.keys():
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
    if (
        "parts" in parts
        and not sizes["k"] + 1 - 2 * sizes["K"] == sizes["K"] + sizes["A"] == sizes["S"]
    ):
        raise ValueError("its GPs do not suit its regimes")
    if (lower := parts["kriging"].get("shared")) is not None:
        parts["kriging"]["shared"] = lower.tril() + lower.tril(-1).mT
    return parts


def _solver(
    record: Header, arrays: dict[str, Any], inputs: tuple[Input, ...], kernel: Any, path: object
) -> Solver:
    transforms = tuple(map(float, record["bends"]))
    seen = tuple(tuple(map(float, own)) for own in record.get("seen", ()))
    encoding = Encoding(inputs, arrays.pop("centre"), arrays.pop("span"), transforms, seen=seen)
    arrays["coordinates"] = encoding
    if arrays["trend"].shape[1] != encoding.layout.width:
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


def _law(record: Header, parts: Groups, solver: Solver) -> Law:
    (low, high), support = map(float, record["told"]), record["support"]
    solver = solver.standing_for(**parts["runs"]) if "runs" in parts else solver
    flags: dict[str, Any] = {key: bool(record[key]) for key in ("noiseless", "reported")}
    common: dict[str, Any] = {
        "grid": LevelGrid(**parts["grid"]),
        "fit": Fit(CoefficientModel(solver), **parts["fit"]),
        "support": Support(
            lower=_number(support["lower"], -math.inf),
            upper=_number(support["upper"], math.inf),
            origin=float(support["origin"]),
            step=float(support["step"]),
            atoms=tuple(map(float, support["atoms"])),
        ),
        "observed": Observed(**parts["observed"], **flags),
        "shared_error": float(record["common"]),
        "known_levels": (low, high),
        "freedom": _number(record["freedom"], math.inf),
        "independent": bool(record["independent"]),
        "warp": Warp.from_dict(record["warp"]),
        "pairing": Pairing(**parts["pairing"]) if "pairing" in parts else None,
    }
    if record["kind"] == "regimes":
        own = Parts(Shapes(**parts["shapes"]), reference=int(record["reference"]), **parts["parts"])
        return RegimeLaw(parts=own, **common)
    logarithmic, observed = bool(record["logarithmic"]), solver.seen.y.T
    if earlier := record["earlier"]:
        common["rounds"] = bool(earlier["rounds"])
    return (EarlierCurves if earlier else CurveLaw)(
        basis=Basis(**parts["basis"], coefficients=observed.expm1() if logarithmic else observed),
        logarithmic=logarithmic,
        nugget_effects=bool(record["nugget_effects"]),
        **parts["curves"],
        **common,
    )
