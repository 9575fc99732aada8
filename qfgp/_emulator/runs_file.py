"""The part of the model file that holds the runs, and the law of their series."""

from dataclasses import fields
from typing import Any

import numpy as np
import torch

from qfgp._draws.paths import Paths, Values
from qfgp._laws.dataset import Dataset
from qfgp._laws.outputs import Outputs
from qfgp._laws.sequence.chain import Chain, Group
from qfgp._laws.sequence.history import Profile
from qfgp._laws.sequence.network import Network
from qfgp._laws.sequence.rules import Rules
from qfgp._laws.sequence.steps import Steps

Header = dict[str, Any]
Arrays = dict[str, np.ndarray]
_CALLS = ("X", "sizes", "seeds")


def stored(outputs: Outputs) -> tuple[Header, Arrays]:
    """The header's keys and the arrays. Any series' law is fitted now, if it was not before."""
    if (whole := outputs.whole) is None:
        return {"dataset": None}, {}
    arrays = {f"dataset.{name}": getattr(whole.dataset, name).numpy() for name in _CALLS}
    records: list[Header] = []
    for i, (name, own) in enumerate(whole.dataset.outputs.items()):
        records.append({"name": name, "shape": []})
        arrays[f"dataset.{i}"] = own.values if isinstance(own, Paths) else own
        if isinstance(own, Paths):
            records[-1] |= {"shape": [own.width], "after": "last" if own.holds else "missing"}
            arrays |= {f"dataset.{i}.lengths": own.lengths, f"dataset.{i}.index": own.index}
    groups = whole.chain().groups
    for g, (_, law) in enumerate(groups):
        parts: dict[str, Any] = {"profile": law.profile, "rules": law.rules}
        parts |= {str(j): one for j, one in enumerate(law.networks)}
        for key, part in parts.items():
            for name in (one.name for one in fields(part)):
                arrays[f"steps.{g}.{key}.{name}"] = getattr(part, name).cpu().numpy()
    names = [list(one.series) for one in groups]
    return {"dataset": records, "series": list(outputs.series), "groups": names}, arrays


def dataset_in(header: Header, arrays: Arrays) -> Dataset | None:
    if not header["dataset"]:
        return None
    X, sizes, seeds = (torch.from_numpy(arrays[f"dataset.{name}"]) for name in _CALLS)
    if X.shape != (len(sizes), len(header["inputs"])) or seeds.shape != sizes.shape:
        raise ValueError("its runs do not suit its inputs")
    outputs: dict[str, Values] = {}
    for i, record in enumerate(header["dataset"]):
        values = outputs[name := str(record["name"])] = arrays[f"dataset.{i}"]
        shapes = {values.shape, (int(sizes.sum()), *record["shape"])}
        if record["shape"]:
            lengths, index = (arrays[f"dataset.{i}.{key}"] for key in ("lengths", "index"))
            outputs[name] = Paths(values, lengths, index, record["after"] == "last")
            shapes.add(lengths.shape + index.shape)
        if len(shapes) > 1:
            raise ValueError(f"dataset.{i} has the wrong shape")
    return Dataset(X, sizes, seeds, outputs)


def chain_in(header: Header, arrays: Arrays, dataset: Dataset, device: torch.device) -> Chain:
    def part(kind: Any, prefix: str) -> Any:
        return kind(
            *(torch.tensor(arrays[f"{prefix}.{one.name}"], device=device) for one in fields(kind))
        )

    groups = []
    for g, names in enumerate(header.get("groups", [])):
        networks = tuple(part(Network, f"steps.{g}.{j}") for j in range(len(names)))
        law = Steps(part(Profile, f"steps.{g}.profile"), part(Rules, f"steps.{g}.rules"), networks)
        series = {name: dataset.series[name][:0] for name in names}
        if {(own.width, len(names)) for own in series.values()} != {law.profile.mean.shape}:
            raise ValueError(f"steps.{g} does not suit its series")
        groups.append(Group(series, law))
    return Chain(groups)
