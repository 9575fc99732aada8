"""A simulator's runs, with the outputs of each run kept together."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from qfgp._base.errors import OutputError, warn
from qfgp._draws.calls import values_of
from qfgp._draws.each import design_effect, thinned
from qfgp._draws.formula import parse
from qfgp._draws.paths import Paths, Values, present, together
from qfgp._laws.pairing import Seeding
from qfgp._laws.seeding import Called, seeding_of
from qfgp._laws.table import Table
from qfgp._spaces.encoding import Encoding
from qfgp._tensors.arrays import CPU, group_rows
from qfgp._tensors.ordered import some_rows

NO_SEED = -1
_ROUNDING, _LARGEST_UNIT = 1e-12, 1e6  # of the largest draw, up to this: no more is just zero
_TELLING, _ANCHORS = 30, 200  # runs that tell a design effect, and inputs at which it is found

Drawn = Tensor | list[Tensor] | tuple[Paths, np.ndarray]
"""One output at some inputs: a matrix, vectors of any lengths, or a series and the runs at each."""


def without_rounding_errors(y: Tensor) -> Tensor:
    """The draws, with zero for the tiny ones if only such draws have the other sign."""
    if not len(y):
        return y
    least, most = (float(end) for end in y.aminmax())
    tiny = _ROUNDING * min(max(most, -least), _LARGEST_UNIT)
    return y.masked_fill(y.abs() <= tiny, 0.0) if 0 < min(most, -least) <= tiny else y


def _flat(own: Drawn) -> tuple[Values, np.ndarray]:
    if isinstance(own, Tensor):
        return own.flatten().to(CPU, copy=True).numpy(), np.full(len(own), own.shape[1])
    if isinstance(own, list):
        return torch.cat(own).cpu().numpy(), np.array([len(row) for row in own])
    return own


@dataclass(frozen=True, eq=False)
class Dataset:
    """c calls of a simulator, which made R runs in all. They are held on the CPU.

    Attributes:
        X: (c, d) each call's input. Calls may repeat one.
        sizes: (c,) the number of its runs.
        seeds: (c,) its seed, or `NO_SEED` if that is not known.
        outputs: For each name, the values of all R runs, call after call. The i-th of each belongs
            to the same run, and is lost if that run did not give the output.
    """

    X: Tensor
    sizes: Tensor
    seeds: Tensor
    outputs: Mapping[str, Values]

    @staticmethod
    def of(X: Tensor, draws: Mapping[str, Drawn], seeds: Tensor | None = None) -> "Dataset":
        """From each output's draws at each row of X."""
        flat = {name: _flat(own) for name, own in draws.items()}
        sizes, outputs = np.max([counts for _, counts in flat.values()], 0), {}
        for name, (values, counts) in flat.items():
            if (counts < sizes).any():  # the runs that a row lacks are its last ones
                place = np.arange(sizes.sum()) - np.repeat(sizes.cumsum() - sizes, sizes)
                rows = np.repeat(counts.cumsum() - counts, sizes) + place
                rows[place >= np.repeat(counts, sizes)] = -1
                values = together([values, np.full(1, np.nan)])[rows]
            outputs[name] = values
        seeds = torch.full((len(X),), NO_SEED) if seeds is None else seeds
        return Dataset(X.to(CPU, copy=True), torch.tensor(sizes), seeds.to(CPU), outputs)

    @property
    def series(self) -> dict[str, Paths]:
        return {name: own for name, own in self.outputs.items() if isinstance(own, Paths)}

    @property
    def one_seed(self) -> bool:
        """Whether every call had the same random numbers."""
        return bool(self.seeds[0] != NO_SEED and (self.seeds == self.seeds[0]).all())

    def values(self, name: str) -> Values:
        """Those of an output, which may be a derived one."""
        return parse(name, tuple(self.outputs))(self.outputs)

    def blank(self, name: str, strict: bool = False) -> Values:
        """An output of no run at all, which shows its kind and any index."""
        none = {key: own[:0] for key, own in self.outputs.items()}
        return parse(name, tuple(self.outputs))(none, strict)

    def is_series(self, name: str) -> bool:
        return isinstance(self.blank(name), Paths) and not parse(name, tuple(self.outputs)).each

    def numbers(self, name: str) -> np.ndarray:
        """(R,) those of an output that has one number for each run."""
        found = values_of(name, self.outputs)
        assert not isinstance(found, Paths)
        return np.ascontiguousarray(found)

    def only(self, name: str, encoding: Encoding) -> "Dataset":
        """One output alone, which may be derived but is no series."""
        if parse(name, tuple(self.outputs)).each:
            return self._each(name, encoding)
        return replace(self, outputs={name: self.numbers(name)})

    def check_defined(self, name: str) -> None:
        """Warn of runs in which a derived output has no value, though its operands have."""
        self.blank(name, strict=True)
        if (formula := parse(name, tuple(self.outputs))).each:
            return
        made = np.all([present(self.outputs[key]) for key in formula.reads], 0)
        if (undefined := int((made & np.isnan(self.numbers(name))).sum())) == made.sum():
            raise OutputError(f"{name!r} has no value in any run, so it has no emulator.")
        if undefined:
            warn(
                f"{name!r} has no value in {undefined:,} of {made.sum():,} runs, as when a list is "
                "empty or 0 is divided by 0. Its emulator describes the other runs."
            )

    def by_input(self) -> tuple[Tensor, Tensor, list[np.ndarray]]:
        """The distinct inputs (n, d), each run's row among them (R,), and the runs at each."""
        X, position = group_rows(self.X)
        at = position.repeat_interleave(self.sizes)
        return X, at, [one.numpy() for one in at.argsort(stable=True).split(at.bincount().tolist())]

    def _each(self, name: str, encoding: Encoding) -> "Dataset":
        """An effective sample of a list's entries at each input.

        One with few runs has the design effect of the nearest runs, whose differences from each
        other can only raise it.
        """
        paths, (X, at, rows) = self.values(name), self.by_input()
        assert isinstance(paths, Paths)
        anchors, encoding = X[some_rows(len(X), _ANCHORS, CPU)], encoding.to(CPU)
        near = (encoding.distance(x[None], X)[0][at].argsort(stable=True) for x in anchors)
        effects = [design_effect(paths[own[:_TELLING].numpy()]) for own in near]
        nearest = torch.cat([encoding.distance(x, anchors).argmin(1) for x in X.split(10_000)])
        draws = [
            thinned(paths[own], effects[k] if len(own) < _TELLING else None)
            for own, k in zip(rows, nearest.tolist(), strict=True)
        ]
        sizes = torch.tensor([len(one) for one in draws])
        if not sizes.any():
            raise OutputError(f"{name!r} has no emulator, since the list is empty in every run.")
        seeds = torch.full_like(sizes[sizes > 0], NO_SEED)
        return Dataset(X[sizes > 0], sizes[sizes > 0], seeds, {name: np.concatenate(draws)})

    def table(self, name: str, encoding: Encoding) -> Table:
        """One output's draws, pooled by input, on the encoding's device."""
        if name not in self.outputs:
            return self.only(name, encoding).table(name, encoding)
        device = encoding.centre.device
        y = torch.from_numpy(self.numbers(name)).to(device)
        X, position = group_rows(self.X.to(device))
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

    def seeding(self, name: str, table: Table) -> Seeding | None:
        """Which of the table's inputs shared seeds; None if no two did."""
        calls: dict[tuple[float, ...], list[Called]] = {tuple(x): [] for x in table.X.tolist()}
        draws = np.split(self.numbers(name), self.sizes.cumsum(0)[:-1].numpy())
        for x, seed, own in zip(self.X.tolist(), self.seeds.tolist(), draws, strict=True):
            calls.get(tuple(x), []).append(Called(None if seed == NO_SEED else seed, len(own), own))
        return seeding_of(list(calls.values()), table.X.device)
