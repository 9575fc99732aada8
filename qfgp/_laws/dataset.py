"""A simulator's runs, with the outputs of each run kept together."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from qfgp._arrays import CPU, group_rows
from qfgp._laws.table import Table
from qfgp._spaces.encoding import Encoding

NO_SEED = -1
_ROUNDING, _LARGEST_UNIT = 1e-12, 1e6  # of the largest draw, up to this: no more is just zero


def without_rounding_errors(y: Tensor) -> Tensor:
    """The draws, with zero for the tiny ones if only such draws have the other sign."""
    if not len(y):
        return y
    least, most = (float(end) for end in y.aminmax())
    tiny = _ROUNDING * min(max(most, -least), _LARGEST_UNIT)
    return y.masked_fill(y.abs() <= tiny, 0.0) if 0 < min(most, -least) <= tiny else y


@dataclass(frozen=True, eq=False)
class Dataset:
    """c calls of a simulator, which made T runs in all. They are held on the CPU.

    Attributes:
        X: (c, d) each call's input. Calls may repeat one.
        sizes: (c,) the number of its runs.
        seeds: (c,) its seed, or `NO_SEED` if that is not known.
        outputs: For each name, the values (T, ...) of all runs, call after call. The i-th of each
            belongs to the same run, and is NaN if that run did not give the output.
    """

    X: Tensor
    sizes: Tensor
    seeds: Tensor
    outputs: Mapping[str, Tensor]

    @staticmethod
    def of(
        X: Tensor, draws: Mapping[str, Tensor | list[Tensor]], seeds: Tensor | None = None
    ) -> "Dataset":
        """From each output's draws at each row of X, as a matrix or as vectors of any lengths."""
        whole = {"dtype": torch.long, "device": X.device}
        counts = [
            torch.full((len(X),), own.shape[1], **whole)  # type: ignore[call-overload]
            if isinstance(own, Tensor)
            else torch.tensor([len(row) for row in own], **whole)  # type: ignore[arg-type]
            for own in draws.values()
        ]
        sizes, outputs = torch.stack(counts).amax(0), {}
        for (name, own), count in zip(draws.items(), counts, strict=True):
            if (count < sizes).any():
                pairs = zip(own, (sizes - count).tolist(), strict=True)
                own = [pad(row, (0, short), value=torch.nan) for row, short in pairs]
            outputs[name] = (
                own.flatten().to(CPU, copy=True)
                if isinstance(own, Tensor)
                else torch.cat(own).to(CPU)
            )
        seeds = torch.full_like(sizes, NO_SEED) if seeds is None else seeds
        return Dataset(X.to(CPU, copy=True), sizes.to(CPU), seeds.to(CPU), outputs)

    def table(self, name: str, encoding: Encoding) -> Table:
        """One output's draws, pooled by input, on the encoding's device."""
        device = encoding.centre.device
        y, (X, position) = self.outputs[name].to(device), group_rows(self.X.to(device))
        at = position.repeat_interleave(self.sizes.to(device))
        if (position.diff() < 0).any():
            at, order = at.sort(stable=True)
            y = y[order]
        if not (kept := y.isfinite()).all():
            at, y = at[kept], y[kept]
        counts = at.bincount(minlength=len(X))
        return Table(
            encoding, X[counts > 0], counts[counts > 0].double(), without_rounding_errors(y)
        )

    def only(self, name: str) -> "Dataset":
        return Dataset(self.X, self.sizes, self.seeds, {name: self.outputs[name]})
