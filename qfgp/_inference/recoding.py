"""Points of a space as those of an emulator with the same inputs, and the other way round."""

from collections.abc import Sequence

import torch
from torch import Tensor

from qfgp._base.errors import InputError, suggestion
from qfgp._spaces.inputs import Input


def check_inputs(priors: Sequence[Input], inputs: Sequence[Input]) -> None:
    """Refuse priors that are not for just these inputs."""
    given, known = {one.name: one for one in priors}, {one.name: one for one in inputs}
    for name in (name for name in given if name not in known):
        raise InputError(
            f"priors has {name!r}, but the emulator's inputs are {list(known)}."
            + suggestion(name, known)
        )
    for name, one in known.items():
        if name not in given:
            raise InputError(
                f"priors has nothing for the input {name!r}. Give its prior, or its value if that "
                "is known."
            )
        if bool(one.labels) != bool(given[name].labels):
            ours, theirs = ("a category", "a number")[:: 1 if one.labels else -1]
            raise InputError(
                f"{name!r} is {ours} in the emulator, and {theirs} in priors. Make them alike; "
                "qfgp.Categorical makes categories of numbers."
            )
        for label in given[name].labels:
            one.code(label)


def recoded(X: Tensor, old: Sequence[Input], new: Sequence[Input]) -> Tensor:
    """Points of the `old` inputs as those of the `new`, with NaN for a category that they lack."""
    columns = {one.name: (one, x) for one, x in zip(old, X.T, strict=True)}
    found = []
    for one in new:
        source, x = columns[one.name]
        if one.labels:
            codes = dict(zip(one.labels, one.codes, strict=True))
            table = x.new_tensor([codes.get(label, torch.nan) for label in source.labels])
            x = table[(x[:, None] == x.new_tensor(source.codes)).double().argmax(1)]
        found.append(x)
    return torch.stack(found, 1)
