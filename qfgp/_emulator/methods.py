"""The two methods, each a choice of parts: basis, noise model, and how a study uses them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from qfgp._base.errors import InputError
from qfgp._emulator import cautions
from qfgp._goals.objectives import Mean
from qfgp._gp.fit import EXACT
from qfgp._gp.stock import check_width
from qfgp._laws.curves.fit import fit_curves, fit_paper
from qfgp._laws.curves.law import CurveLaw
from qfgp._laws.curves.scales import FitSettings, support_of
from qfgp._laws.curves.scattered import better_without_curves, fit_scattered
from qfgp._laws.data import MAX_INPUTS, Data, drawn_data
from qfgp._laws.dataset import Dataset
from qfgp._laws.kriging.fit import fit_kriging
from qfgp._laws.kriging.statistics import Source
from qfgp._laws.law import SAMPLED, Law
from qfgp._laws.selection import choose_law
from qfgp._laws.table import Table
from qfgp._quantiles.levels import LevelGrid
from qfgp._spaces.encoding import Encoding
from qfgp._spaces.inputs import Input
from qfgp._tensors.ordered import some_rows
from qfgp._tensors.runtime import outside_inference


def _fit_auto(data: Data, settings: FitSettings) -> CurveLaw:
    """Curves or, for a step of a search that needs nothing else, the mean alone."""
    if not settings.mean_only or data.alike:
        return fit_curves(data, settings)
    support, gaps, _ = support_of(data, settings)
    source = Source(data.encoding, data.X, data.grid, data.samples, support, gaps)
    how = (settings.kernels, settings.start, settings.kept_transforms, settings.transforms_inputs)
    return fit_kriging(source, Mean(), data.seeding, *how)


@dataclass(frozen=True)
class Method:
    """All that differs between `method="auto"` and `method="paper"`.

    Attributes:
        name: As the user gives it.
        kernels: Those that the likelihood chooses from, unless the user names one.
        options: The emulator's arguments that only this method takes.
        fewest_draws: That each input needs.
        exact_trend: Whether the trend is estimated without a prior, from as many inputs.
        replicates: Whether further draws at an input tell the GPs more. If so, a study may run it
            again, size its calls and mix environments and objectives, and judges an input by the
            posterior; if not, by its own draws' projection on the basis.
        most_inputs: The distinct inputs that it takes.
        cautions: Checks that warn of data that do not suit the method.
    """

    name: str
    build: Callable[[Data, FitSettings], CurveLaw]
    kernels: tuple[str, ...]
    options: tuple[str, ...] = ()
    fewest_draws: int = 1
    exact_trend: bool = False
    replicates: bool = True
    most_inputs: int = MAX_INPUTS
    cautions: tuple[Callable[[Data], None], ...] = ()

    def fewest_inputs(self, inputs: Sequence[Input]) -> int:
        """The distinct points that a fit over these inputs needs."""
        return 2 + self.exact_trend * sum(max(len(one.labels) - 1, 1) for one in inputs)

    def at_runs(self, law: CurveLaw) -> Tensor:
        """(n, k) the coefficients by which a study judges the inputs that it has run."""
        return law.model.fitted() if self.replicates else law.basis.coefficients

    @outside_inference
    def fit(self, data: Data, settings: FitSettings) -> CurveLaw:
        """Check that the data suit the settings, and fit."""
        self._check(data, data.grid, data.samples.steps, settings)
        return self.build(data, settings)

    def fit_table(
        self, table: Table, grid: LevelGrid, shared_seed: bool, settings: FitSettings
    ) -> Law:
        """The law that suits the draws best, with warnings of what does not suit the method."""
        self._check(table, grid, table.y, settings)
        scattered = self.replicates and better_without_curves(table, grid, shared_seed, settings)
        if scattered and (table.y != table.y[0]).any():
            curves, data = fit_scattered(table, grid, shared_seed, settings)
        else:
            rows = some_rows(len(table.X), SAMPLED, table.X.device)
            data = drawn_data(table.take(rows) if scattered else table, grid, shared_seed)
            curves = replace(self.fit(data, settings), training=None)
        cautions.check_independence(data, curves)
        for check in self.cautions:
            check(data)
        return choose_law(curves, table, settings)

    def fit_derived(
        self, grid: LevelGrid, settings: FitSettings, runs: Dataset, name: str, encoding: Encoding
    ) -> Law:
        """The law of an output that is worked out from the runs.

        The bounds and the size of basis that the user gave are for the simulator's own outputs.
        """
        runs.check_defined(name)
        free = replace(settings, n_basis=None, bounds=(-math.inf, math.inf), keeps_sign=True)
        return self.fit_runs(grid, free, runs.only(name, encoding), name, encoding)

    def fit_runs(
        self, grid: LevelGrid, settings: FitSettings, runs: Dataset, name: str, encoding: Encoding
    ) -> Law:
        """The law of one of the runs' outputs, with any seeds that they share."""
        table = runs.table(name, encoding)
        paired = self.replicates and not runs.one_seed and len(table.X) <= EXACT
        if not paired or (seeding := runs.seeding(name, table)) is None:
            return self.fit_table(table, grid, runs.one_seed, settings)
        data = replace(drawn_data(table, grid, False), seeding=seeding)
        cautions.check_independence(data, curves := self.fit(data, settings))
        return choose_law(replace(curves, training=None), table, settings)

    def _check(
        self, data: Data | Table, grid: LevelGrid, values: Tensor, settings: FitSettings
    ) -> None:
        n, d = data.X.shape
        if n > self.most_inputs:
            raise InputError(
                f"X has {n:,} distinct inputs; method={self.name!r} takes at most "
                f"{self.most_inputs:,}. Fit a random subset"
                + ("." if self.replicates else ", or use method='auto'.")
            )
        if n < (fewest := self.fewest_inputs(data.encoding.inputs)):
            raise InputError(
                f"X has too few distinct inputs: {n}; this method needs at least "
                f"{fewest} in {d} dimensions. Simulate at more inputs."
            )
        if (settings.n_basis or 0) > min(n, len(grid)):
            raise InputError(
                f"n_basis is {settings.n_basis}; expected at most the number of distinct inputs "
                f"({n}) and of levels ({len(grid)})."
            )
        if not isinstance(settings.kernels[0], str):
            check_width(settings.kernels[0], data.X)
        least, most = (float(end) for end in values.aminmax())
        self.check_draws(least, most, float(data.counts.min()), settings.bounds)

    def check_draws(
        self, least: float, most: float, count: float, bounds: tuple[float, float]
    ) -> None:
        """Refuse draws with these extremes, or an input with this few of them."""
        if count < self.fewest_draws:
            raise InputError(
                "An input has one draw, but method='paper' needs an empirical quantile function at "
                "each. Use method='auto', which works from one draw per input."
            )
        if least < bounds[0] or most > bounds[1]:
            raise InputError(
                f"The draws run from {least:g} to {most:g}, outside bounds={bounds}. "
                "Widen the bounds, or check the draws."
            )
        if max(-least, most) > 1e140:
            raise InputError(
                f"The draws reach {max(-least, most):g}, whose square overflows; expected less "
                "than 1e140. Rescale them, or emulate their logarithm."
            )


METHODS = {
    "auto": Method("auto", _fit_auto, ("matern52", "rbf")),
    "paper": Method(
        "paper",
        fit_paper,
        ("matern52",),
        options=("tolerance", "nonnegative"),
        fewest_draws=2,
        exact_trend=True,
        replicates=False,
        most_inputs=5000,  # an exact GP needs n² memory and n³ time for each coefficient
        cautions=(cautions.check_offset,),
    ),
}
