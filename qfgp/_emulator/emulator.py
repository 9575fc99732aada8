"""`QuantileEmulator`: its settings, and fitting, checking, saving and loading it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor

from qfgp._base.errors import InputError, check_choice, warn
from qfgp._base.progress import fitting
from qfgp._base.types import Errors, Laws, Numbers, Observed, Points, Priors, Rows, StrPath, Value
from qfgp._draws.calls import UNNAMED, by_name, not_a_number
from qfgp._draws.given import Series
from qfgp._emulator import file
from qfgp._emulator.cautions import assumed_bounds
from qfgp._emulator.methods import METHODS
from qfgp._emulator.predictor import Predictive, Predictor
from qfgp._emulator.scikit import Regressor
from qfgp._emulator.sensitivity import Sensitivity, sensitivity, varied_inputs
from qfgp._emulator.series import check_series
from qfgp._emulator.series_validation import SeriesValidation, assumed_after, validate_series
from qfgp._emulator.validation import Validation, validate
from qfgp._goals.objectives import Objective, check_objective
from qfgp._gp.stock import Kernel, KernelChoice, check_kernel
from qfgp._laws.curves.scales import FitSettings
from qfgp._laws.data import as_drawn, as_draws, reported_data
from qfgp._laws.dataset import Dataset
from qfgp._laws.outputs import Model, Outputs
from qfgp._laws.whole import WholeRuns
from qfgp._quantiles.levels import LevelGrid, default_levels
from qfgp._spaces.encoding import Encoding
from qfgp._spaces.inputs import Input
from qfgp._spaces.points import read_table
from qfgp._spaces.space import Space
from qfgp._tensors import arrays
from qfgp._tensors.resources import within_means
from qfgp._tensors.runtime import Device, outside_inference, resolve_device

if TYPE_CHECKING:
    from qfgp._results.calibration import Calibration

Targets = Rows | Series | Mapping[str, Rows | Series]
_MAX_LEVELS = 2000


def as_bounds(bounds: Any) -> tuple[float, float]:
    """Return (lower, upper), with an infinite end for None."""
    try:
        low, high = (None, None) if bounds is None else bounds
        ends = (-math.inf if low is None else float(low), math.inf if high is None else float(high))
    except (TypeError, ValueError):
        ends = (math.nan, math.nan)
    if not ends[0] < ends[1]:
        raise InputError(
            f"bounds is {bounds!r}; expected (lower, upper) with lower < upper, and None for an "
            "open end, such as (0, None)."
        )
    return ends


def _as_grid(levels: Any, device: torch.device) -> LevelGrid:
    p = default_levels(device) if levels is None else arrays.as_levels("levels", levels, device)[0]
    if not 2 <= len(p) <= _MAX_LEVELS or (p.diff() <= 0).any():
        raise InputError(
            f"levels has {len(p)} entries; expected 2 to {_MAX_LEVELS}, strictly increasing."
        )
    return LevelGrid(p.clone())


def outputs_of(emulator: object) -> Outputs:
    """The outputs of what should be a fitted emulator."""
    if not isinstance(emulator, QuantileEmulator):
        raise InputError(f"emulator is {emulator!r:.80}; expected a fitted QuantileEmulator.")
    return emulator._outputs


def is_named(emulator: "QuantileEmulator") -> bool:
    """Whether its inputs came with names."""
    return emulator._named


def fit_settings_of(emulator: "QuantileEmulator") -> FitSettings:
    """Its arguments, checked."""
    return emulator._fit_settings()


def adopting(
    emulator: "QuantileEmulator", outputs: Outputs, named: bool = True
) -> "QuantileEmulator":
    """The emulator, which now has these laws."""
    return emulator._adopt(outputs, named)


def whole_runs(
    emulator: "QuantileEmulator", dataset: Dataset, inputs: Sequence[Input]
) -> WholeRuns:
    """These runs, from which further laws are fitted with the emulator's settings."""
    device = resolve_device(emulator.device)
    settings, grid = emulator._fit_settings(), _as_grid(emulator.levels, device)
    encoding = Encoding.covering(inputs, X := dataset.X.to(device)).among(X)
    fit = partial(METHODS[emulator.method].fit_derived, grid, settings)
    return WholeRuns(dataset, encoding, fit, settings.bounds)


def fit_with_gaps(
    emulator: "QuantileEmulator",
    X: Points,
    draws: Targets,
    shared_seed: bool,
    progress: bool | None,
) -> None:
    """`fit`, where NaN is a run that did not give an output."""
    emulator._fit(X, draws, shared_seed, progress, holes=True)


def _target(y: Any, draws: Any) -> Any:
    if y is not None and draws is not None:
        raise InputError("Both y and draws were given; they are one argument, so give only one.")
    if y is None and draws is None:
        raise InputError(
            "The emulator requires y to be passed, but the target y is None: pass the draws."
        )
    return draws if y is None else y


class QuantileEmulator(Predictor, Regressor):
    """Predicts a random simulator's whole output distribution at any input.

    Args:
        method: "auto", or "paper" for Browne et al.'s modified magic points (MMP) basis and
            interpolating kriging.
        n_basis: The number k of basis functions. By default "auto" takes it from the data, and
            "paper" uses 5 or follows `tolerance`. Giving it rules out a mixture of regimes.
        levels: The grid on which quantile functions are held; any level can still be asked for.
        device: "cpu" (the default), "cuda" or "cuda:N".
        kernel: "matern52", "matern32" or "rbf" (squared exponential). By default "paper" uses
            "matern52", and "auto" the likelier of that and "rbf". Or any GPyTorch kernel, over
            the inputs in their own units; it is copied, and its parameters are fitted.
        tolerance: For "paper": add functions until their mean relative L2 error is this small.
        nonnegative: For "paper": keep coefficients ψ ≥ 0, and model log(1 + ψ).
        bounds: The output's known (lower, upper) support, with None for an open end. By default
            the draws may show a bound, which `repr` and `validate` then state.

    Examples:
        >>> import numpy as np, qfgp
        >>> x = np.linspace(0, 1, 10)
        >>> draws = np.random.default_rng(0).normal(10 * x[:, None], 1, (10, 200))
        >>> qfgp.QuantileEmulator().fit(x, draws).quantile([0.5], [0.16, 0.5, 0.84]).round()
        array([[4., 5., 6.]])
    """

    output_name: str | None = None  # what plots and the report call a single output
    __iter__ = None  # `emulator[name]` does not make it a sequence

    def __init__(
        self,
        method: str = "auto",
        n_basis: int | None = None,
        levels: Numbers | None = None,
        device: Device = None,
        *,
        kernel: KernelChoice | None = None,
        tolerance: float | None = None,
        nonnegative: bool = False,
        bounds: tuple[float | None, float | None] | None = None,
    ) -> None:
        self.method, self.n_basis, self.levels, self.device = method, n_basis, levels, device
        self.kernel, self.tolerance, self.nonnegative = kernel, tolerance, nonnegative
        self.bounds = bounds
        self._fit_settings()
        _as_grid(levels, resolve_device(device))

    def _fit_settings(self) -> FitSettings:
        check_choice("method", self.method, METHODS)
        check_kernel(self.kernel)
        count, tolerance = self.n_basis, self.tolerance
        given = {"tolerance": tolerance is not None, "nonnegative": self.nonnegative}
        if any(given[name] for name in given.keys() - METHODS[self.method].options):
            raise InputError(
                "tolerance= and nonnegative= shape the MMP basis, which method='auto' does not "
                "use. Pass method='paper', or leave them out."
            )
        if count is not None and tolerance is not None:
            raise InputError("n_basis and tolerance both set the basis's size; give only one.")
        return FitSettings(
            n_basis=None if count is None else arrays.as_count("n_basis", count),
            kernels=METHODS[self.method].kernels if self.kernel is None else (self.kernel,),
            tolerance=None if tolerance is None else arrays.as_probability("tolerance", tolerance),
            nonnegative=bool(self.nonnegative),
            bounds=as_bounds(self.bounds),
            keeps_sign=self.bounds is None,
        )

    def fit(
        self,
        X: Points,
        y: Targets | None = None,
        *,
        shared_seed: bool = False,
        draws: Targets | None = None,
        progress: bool | None = None,
    ) -> Self:
        """Fit to inputs and their draws.

        Args:
            X: The (n, d) inputs. A data frame's text and bool columns are categories. Equal rows
                are pooled.
            y: The draws: (n, N), a list of n vectors of any lengths, or one value per row of X.
                For many numbers in each run, a `Series`. For several outputs, a dict from each
                one's name to its draws, of which the i-th at each input belong to one run.
            shared_seed: Whether all inputs were run with the same random numbers, so that the
                bands must include the error they then have in common.
            draws: Another name for `y`.
            progress: Whether to show what the fit is at. By default a long one does, in a terminal
                or a notebook.

        Returns:
            The emulator itself.

        Examples:
            >>> import qfgp
            >>> X = [{"pumps": 1}, {"pumps": 2}, {"pumps": 3}]
            >>> runs = {"cost": [10, 20, 30], "flow": [[0.2, 1.1], [5.9, 5.3], [9.5, 10.8]]}
            >>> qfgp.QuantileEmulator().fit(X, runs).output_names
            ('cost', 'flow')
        """
        return self._fit(X, _target(y, draws), bool(shared_seed), progress)

    @within_means
    @outside_inference
    def _fit(
        self, X: Points, given: Any, shared_seed: bool, progress: bool | None, holes: bool = False
    ) -> Self:
        device = resolve_device(self.device)
        grid, (points, inputs, named) = _as_grid(self.levels, device), read_table(X, device)
        encoding, settings = Encoding.covering(inputs, points), self._fit_settings()
        drawn = {
            k: as_drawn(own, len(points), device, k, holes) for k, own in by_name(given).items()
        }
        seeds = torch.zeros(len(points), dtype=torch.long) if shared_seed else None
        whole = whole_runs(self, dataset := Dataset.of(points, drawn, seeds), inputs)
        for name, own in dataset.series.items():
            check_series(name, own, self.method, settings.bounds)
        fit = partial(METHODS[self.method].fit_table, grid=grid, shared_seed=shared_seed)
        with fitting(progress):
            numbers = (name for name in dataset.outputs if name not in dataset.series)
            laws = {name: fit(dataset.table(name, encoding), settings=settings) for name in numbers}
            whole.chain()
        self._take(Outputs(laws, whole=whole), named)
        if isinstance(title := getattr(given, "name", None), str):
            self.output_name = title
        return self

    @within_means
    @outside_inference
    def fit_quantiles(
        self, X: Points, Q: Rows, levels: Numbers, replications: Numbers | None = None
    ) -> Self:
        """Fit to quantiles Q (n, len(levels)), for simulators that report nothing else.

        `replications` is the number of draws behind each row, one number or n of them. Without
        it, the noise is learnt from the data. The given levels become the emulator's grid.

        Returns:
            The emulator itself.

        Examples:
            >>> import qfgp
            >>> Q = [[0, 1, 2], [4, 5, 6], [8, 9, 10]]
            >>> em = qfgp.QuantileEmulator().fit_quantiles([0, 1, 2], Q, [0.1, 0.5, 0.9], 1000)
            >>> em.predict([1.5]).round()
            array([7.])
        """
        device = resolve_device(self.device)
        (inputs, kinds, named), curves = read_table(X, device), arrays.as_tensor("Q", Q, device)
        p, order = arrays.as_levels("levels", levels, device)[0].sort()
        if curves.shape != (len(inputs), len(p)):
            raise InputError(
                f"Q has shape {tuple(curves.shape)}; expected ({len(inputs)}, {len(p)}), one row "
                "per row of X and one column per level."
            )
        grid, curves = _as_grid(p, device), curves[:, order]
        falling = (curves.diff() < -1e-9 * curves.std(1, keepdim=True)).any(1).nonzero()
        if len(falling):
            raise InputError(
                f"Row {int(falling[0])} of Q decreases; expected quantiles that rise with the "
                "level. Check that its columns are in the order of levels."
            )
        counts = torch.full_like(curves[:, 0], math.inf)
        if replications is not None:
            given = arrays.as_vector("replications", replications, device)[0]
            if len(given) not in (1, len(inputs)) or (given < 2).any():
                raise InputError(
                    f"replications has {len(given)} entries, the least {float(given.min()):g}; "
                    f"expected one or {len(inputs)} counts of at least 2."
                )
            counts.copy_(given)
        data = reported_data(Encoding.covering(kinds, inputs), inputs, curves, counts, grid)
        with fitting(None):
            law = METHODS[self.method].fit(data, self._fit_settings())
        self._take(Outputs({UNNAMED: replace(law, training=None)}), named)
        return self

    def _take(self, outputs: Outputs, named: bool) -> None:
        found = min((law.model.num_outputs for law in outputs.values()), default=math.inf)
        if found < (wanted := self.n_basis or 0):
            warn(f"n_basis is {wanted}, but {found} functions span the data; using those.")
        self._adopt(outputs, named)

    def _adopt(self, outputs: Outputs, named: bool = True) -> Self:
        if self._state is not None and UNNAMED not in self._state.names:
            self.output_name = None  # that of the last fit
        if UNNAMED not in (names := outputs.names):
            self.output_name = names[0] if len(names) == 1 else None
        self._state, self._named = outputs, named
        return self

    @within_means
    def __getitem__(self, name: str) -> Self:
        """The emulator of one output, or of a derived one such as "max(beds)"."""
        if not isinstance(name, str):
            raise InputError(f"The output is {name!r}; expected one of {self.output_names}.")
        key = self._outputs.name_of(name)
        one = type(self).__new__(type(self))
        vars(one).update(vars(self))
        return one._adopt(self._outputs.only(key), self._named)

    def __contains__(self, name: object) -> bool:
        return name in self.output_names

    @property
    def input_names(self) -> tuple[str, ...]:
        """The training frame's column names, or x1, x2, …"""
        return () if self._state is None else self._state.encoding.names

    @property
    def output_names(self) -> tuple[str, ...]:
        """The outputs' names; none if the draws came without."""
        return () if self._state is None else tuple(filter(None, self._state.names))

    @property
    def index(self) -> np.ndarray | None:
        """The (T,) steps of a series, as numbers or dates; None for an output that is a number."""
        return series.forecast.observed.index.copy() if (series := self._series) else None

    @property
    def n_features_in_(self) -> int:
        """The number of inputs, for scikit-learn."""
        return len(self._outputs.encoding.inputs)

    @property
    def feature_names_in_(self) -> np.ndarray:
        """The training frame's column names, for scikit-learn."""
        if not self._named:
            raise AttributeError("The emulator was not fitted to a data frame.")
        return np.array(self.input_names, dtype=object)

    @property
    def basis(self) -> Tensor:
        """The (k, L) basis functions, on the levels `level_grid`.

        For a mixture of regimes they are the quantile function's derivatives in its k coefficients,
        at the average of those.
        """
        return self._law.functions.clone()

    @property
    def level_grid(self) -> Tensor:
        """The (L,) levels on which quantile functions are held."""
        return self._law.grid.levels.clone()

    @property
    def model(self) -> Model:
        """The k coefficients' batched GPyTorch exact GP, which is also a BoTorch model.

        The coefficients of a mixture are its regimes' locations, their log scales, and its parts'
        log odds. For several outputs, it is a BoTorch `ModelListGP` of theirs.
        """
        return self._outputs.model

    @property
    def predictive(self) -> Predictive:
        """Where a new run falls: the output's own randomness, and the emulator's doubt as well.

        It has `quantile`, `cdf`, `pdf`, `mean`, `std`, `sample` and `evaluate`.
        """
        return Predictive(self._outputs, self._named)

    @within_means
    @outside_inference
    def validate(self) -> Validation | SeriesValidation:
        """Leave-one-input-out error and coverage, with a verdict in plain words.

        A series is checked by five-fold cross-validation, at each step and in whole runs.

        Returns:
            The figures, and `trusted`. Print it for the verdict.

        Examples:
            >>> import qfgp
            >>> em = qfgp.QuantileEmulator().fit([0, 1, 2], [[0.2, 1.1], [5.9, 5.3], [9.5, 10.8]])
            >>> em.validate().trusted  # three inputs are too few
            False
        """
        if series := self._series:
            return validate_series(series.forecast)
        return validate(self._law, self._assumed)

    def calibrate(
        self,
        priors: "Priors | Space",
        observed: Observed,
        *,
        measurement_error: Errors = None,
        seed: int = 0,
    ) -> "Calibration":
        """Find which inputs explain the observations, from the runs that were already made.

        The arguments are those of `qfgp.calibrate`, and every input needs a prior or a value.

        Returns:
            The posterior, with its checks and its forecasts.

        Examples:
            >>> import qfgp
            >>> em = qfgp.QuantileEmulator().fit({"x": range(30)}, [x + x % 3 for x in range(30)])
            >>> em.calibrate({"x": range(30)}, 12).names
            ('x',)
        """
        from qfgp._results.calibration import calibrated

        return calibrated(self, priors, observed, measurement_error, seed)

    @within_means
    @outside_inference
    def sobol(
        self,
        objective: Objective,
        n: int = 4096,
        seed: int = 0,
        *,
        fixed: Mapping[str, Value] | None = None,
        laws: Laws | None = None,
    ) -> Sensitivity:
        """Sobol' indices of an objective, by default for inputs uniform over their training ranges.

        A logarithmic input is uniform in its logarithm, and all categories are equally likely.

        Args:
            objective: The statistic whose variance is shared out.
            n: About how many points to average over.
            seed: Fixes those points.
            fixed: The values of any inputs that are held still, by name.
            laws: Those of any inputs that are not uniform, as a space's `environment` takes them.

        Returns:
            The share of the objective's variance that each of the other inputs explains.

        Examples:
            >>> import numpy as np, qfgp
            >>> X = (rng := np.random.default_rng(0)).random((20, 2))
            >>> em = qfgp.QuantileEmulator().fit(X, rng.normal(9 * X[:, :1], 1, (20, 50)))
            >>> em.sobol(qfgp.Mean(), n=256).total.round(1)
            array([1., 0.])
        """
        law = self._outputs.of(check_objective("objective", objective).of)
        count, seed = arrays.as_count("n", n, 2), arrays.as_count("seed", seed, 0)
        found = sensitivity(self._outputs, objective, *varied_inputs(law, fixed, laws), count, seed)
        for caution in found.cautions:
            warn(caution)
        return found

    @outside_inference
    def save(self, path: StrPath) -> None:
        """Write the fitted emulator to one file, which holds no pickle.

        Examples:
            >>> import qfgp
            >>> em = qfgp.QuantileEmulator().fit([0, 1, 2], [[0.2, 1.1], [5.9, 5.3], [9.5, 10.8]])
            >>> em.save("model.qfgp")
        """
        checked, outputs = self._fit_settings(), self._outputs
        levels = (outputs.main.grid if len(outputs) else _as_grid(self.levels, arrays.CPU)).levels
        settings = {
            "method": self.method,
            "levels": None if self.levels is None else levels.tolist(),
            "bounds": None if self.bounds is None else list(map(file.finite, checked.bounds)),
            "kernel": self.kernel if isinstance(self.kernel, str) else None,
            **{key: getattr(checked, key) for key in ("n_basis", "tolerance", "nonnegative")},
        }
        names = self.input_names if self._named else None
        about = {"settings": settings, "names": names, "output_name": self.output_name}
        file.write(path, outputs, about)

    @classmethod
    @outside_inference
    def load(cls, path: StrPath, device: Device = None, *, kernel: Kernel | None = None) -> Self:
        """Read an emulator that `save` wrote, onto any device.

        A file holds no code, so a GPyTorch `kernel` is given again; its fitted values are read.

        Returns:
            The fitted emulator.

        Raises:
            StorageError: The file is absent, damaged, or from a newer release.

        Examples:
            >>> import qfgp
            >>> em = qfgp.QuantileEmulator().fit([0, 1, 2], [[0.2, 1.1], [5.9, 5.3], [9.5, 10.8]])
            >>> em.save("model.qfgp")
            >>> qfgp.QuantileEmulator.load("model.qfgp").input_names
            ('x1',)
        """
        stored = file.read(path, resolve_device(device), kernel)
        try:
            settings = (about := stored.about)["settings"]
            settings["bounds"] = settings["bounds"] and tuple(settings["bounds"])
            settings["kernel"] = settings["kernel"] if kernel is None else kernel
            emulator, whole = cls(device=device, **settings), None
            if stored.dataset is not None:
                whole = whole_runs(emulator, stored.dataset, stored.inputs)
                whole.fitted = stored.chain
            outputs = Outputs(stored.laws, whole=whole, series=stored.series)
            emulator._adopt(outputs, about["names"] is not None)
            emulator.output_name = about["output_name"]
            return emulator
        except (KeyError, TypeError, ValueError) as error:
            raise file.damaged(path, error) from error

    def score(
        self,
        X: Points,
        y: Targets | None = None,
        sample_weight: Numbers | None = None,
        *,
        draws: Targets | None = None,
    ) -> float:
        """R² of the median against the draws, as for any scikit-learn regressor.

        For a dict of several outputs' draws, it is the mean of theirs.

        Returns:
            1 for a median that meets every draw, and 0 for one no better than their mean.

        Examples:
            >>> import qfgp
            >>> em = qfgp.QuantileEmulator().fit([0, 1, 2], [[0.2, 1.1], [5.9, 5.3], [9.5, 10.8]])
            >>> em.score([0.5, 1.5], [3.1, 7.9]) > 0.9
            True
        """
        given = _target(y, draws)
        if isinstance(given, Mapping):
            scores = [self[name].score(X, own, sample_weight) for name, own in given.items()]
            return float(np.mean(scores))
        if self._series:
            raise not_a_number(self._name)
        median = arrays.as_tensor("X", self.quantile(X, 0.5))
        rows = list(as_draws(given, len(median), arrays.CPU))
        values, sizes = torch.cat(rows), torch.tensor([len(row) for row in rows])
        weights = torch.ones_like(median)
        if sample_weight is not None:
            weights = weights * arrays.as_vector("sample_weight", sample_weight)[0]
        weights = weights.repeat_interleave(sizes)
        spread = (values - values @ weights / weights.sum()).square() @ weights
        miss = (values - median.repeat_interleave(sizes)).square() @ weights
        return 1 - float(miss / spread.clamp(min=1e-300))

    def __sklearn_is_fitted__(self) -> bool:
        return self._state is not None

    def __repr__(self) -> str:
        if self._state is None:
            return f"QuantileEmulator(method={self.method!r}, not fitted)"
        outputs, assumed = self._state, ""
        if len(outputs.names) > 1:
            what = f"outputs {', '.join(outputs.names)}"
        elif series := self._series:
            what = f"a series of {series.forecast.observed.width:,} steps"
            assumed = f". {after}" if (after := assumed_after(series.forecast.observed)) else ""
        else:
            what, assumed = self._law.summary, self._assumed and f", assumed {self._assumed}"
        count = len(outputs.main.observed.all_counts) if len(outputs) else len(outputs.X)
        return (
            f"QuantileEmulator(method={self.method!r}, {what}, fitted at {count} inputs of "
            f"{', '.join(self.input_names)}{assumed})"
        )

    @property
    def _assumed(self) -> str:
        return assumed_bounds(self._law, as_bounds(self.bounds))
