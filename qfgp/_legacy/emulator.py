"""Model files of older formats, as today's. Each gives the quantiles and bands that it gave."""

from dataclasses import asdict
from typing import Any

import numpy as np
import torch

from qfgp._draws.calls import UNNAMED
from qfgp._quantiles.distribution import moments
from qfgp._quantiles.levels import LevelGrid
from qfgp._quantiles.warp import Warp
from qfgp._spaces.inputs import Input

Header = dict[str, Any]
Arrays = dict[str, np.ndarray]
_FINE_LATTICE = 0.05  # of the output's deviation: quantiles were not rounded to a smaller step
_FEWEST_REPEATS = 8  # alike, by which an output was taken not to be random


def _from_version_1(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """Format 1 has one output, inputs that are all plain numbers, and no transforms."""
    about, X = header["about"], arrays["kriging.X"]
    names = about["names"] or [f"x{j + 1}" for j in range(X.shape[1])]
    inputs = [Input(name, bool((x == x.round()).all())) for name, x in zip(names, X.T, strict=True)]
    shared = {"about": about, "inputs": [one.to_dict() for one in inputs]}
    arrays = arrays | {"observed.surprises": np.zeros((len(X), 2))}
    arrays |= dict.fromkeys(("observed.cells", "observed.spreads"), X[:, :0])
    output = {key: value for key, value in header.items() if key not in shared}
    output |= {"name": UNNAMED, "warp": asdict(Warp()), "bends": []}
    return shared | {"outputs": [output]}, {f"0.{name}": array for name, array in arrays.items()}


def _from_version_2(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """Format 2 has quantile curves only, and holds the runs only of many inputs with few draws."""
    arrays, records = dict(arrays), []
    for i, record in enumerate(header["outputs"]):
        own = {key.partition(".")[2]: one for key, one in arrays.items() if key.startswith(f"{i}.")}
        records.append(record | _flags(record, own))
        arrays[f"{i}.observed.all_counts"] = own.get("table.counts", own["observed.counts"])
        arrays[f"{i}.curves.leftover"] = own["surrogate.leftover"]
        arrays[f"{i}.curves.residuals"] = own["observed.surprises"]
    names = [record["name"] for record in records]
    return header | {"outputs": records, "dataset": _dataset(names, arrays)}, arrays


def _flags(record: Header, own: Arrays) -> Header:
    steps, counts = own["observed.steps"], own["observed.counts"]
    curves = Warp.from_dict(record["warp"]).inverse(torch.tensor(own["observed.curves"]))
    spread = moments(curves, LevelGrid(torch.tensor(own["grid.levels"])))[1].median()
    alike = (steps[:, 0] == steps[:, -1]).all() and not own["observed.spreads"].any()
    cells = bool(own["observed.cells"].size)
    return {
        "kind": "curves",
        "earlier": {"rounds": bool(record["support"]["step"] > _FINE_LATTICE * spread)},
        "noiseless": bool(alike and (counts - 1).sum() >= _FEWEST_REPEATS),
        "nugget_effects": cells,
        "reported": not (record["independent"] or cells or "table.y" in own),
    }


def _dataset(names: list[str], arrays: Arrays) -> list[Header] | None:
    """Put the outputs' tables among the arrays as one dataset, if all have the same runs."""
    tables = [
        [arrays.get(f"{i}.table.{key}") for key in ("X", "counts")] for i in range(len(names))
    ]
    if not tables or tables[0][0] is None:
        return None
    if not all(all(map(np.array_equal, own, tables[0])) for own in tables):  # type: ignore[arg-type]
        return None
    sizes = arrays["0.table.counts"].astype(np.int64)
    arrays |= {"dataset.X": arrays["0.table.X"], "dataset.sizes": sizes}
    arrays["dataset.seeds"] = np.full_like(sizes, -1)
    arrays |= {f"dataset.{i}": arrays[f"{i}.table.y"] for i in range(len(names))}
    return [{"name": name, "shape": []} for name in names]


def upgraded(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """A file's header and arrays of any format, in today's."""
    if (version := header["version"]) < 1:
        raise ValueError(f"its version is {version}")
    for step in (_from_version_1, _from_version_2)[version - 1 :]:
        header, arrays = step(header, arrays)
    return header, arrays
