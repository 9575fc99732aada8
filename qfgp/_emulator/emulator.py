"""`QuantileEmulator`: its settings, and fitting, checking, saving and loading it."""

import math
import os
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor

from qfgp import _arrays as arrays
from qfgp._emulator import cautions, file
from qfgp._emulator.data import Data, as_draws, pool, reported_data, summarise_all
from qfgp._emulator.methods import METHODS, FitSettings
from qfgp._emulator.predictor import Predictor
from qfgp._emulator.sensitivity import Sensitivity, sobol_indices
from qfgp._emulator.surrogate import Surrogate
from qfgp._emulator.validation import Validation, validate
from qfgp._errors import InputError, check_choice, suggestion, warn
from qfgp._gp.kernels import KERNELS
from qfgp._objectives import Objective, check_objective
from qfgp._quantiles.levels import LevelGrid, default_levels
from qfgp._runtime import Device, resolve_device

if TYPE_CHECKING:
    from qfgp._gp.model import CoefficientModel

_PARAMETERS = (
    *("method", "n_basis", "levels", "device"),
    *("kernel", "tolerance", "nonnegative", "bounds"),
)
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


class QuantileEmulator(Predictor):
    """Predicts a random simulator's whole output distribution at any input.

    Args:
        method: "auto", or "paper" for Browne et al.'s MMP basis and interpolating kriging.
        n_basis: The number k of basis functions. By default "auto" takes it from the data, and
            "paper" uses 5 or follows `tolerance`.
        levels: The grid on which quantile functions are held; any level can still be asked for.
        device: "cpu" (the default), "cuda" or "cuda:N".
        kernel: "matern52", "matern32" or "rbf" (squared exponential). By default "paper" uses
            "matern52", and "auto" the likelier of that and "rbf".
        tolerance: For "paper": add functions until their mean relative L2 error is this small.
        nonnegative: For "paper": keep coefficients ψ ≥ 0, and model log(1 + ψ).
        bounds: The output's known (lower, upper) support, with None for an open end.
    """

    def __init__(
        self,
        method: str = "auto",
        n_basis: int | None = None,
        levels: Any = None,
        device: Device = None,
        *,
        kernel: str | None = None,
        tolerance: float | None = None,
        nonnegative: bool = False,
        bounds: tuple[float | None, float | None] | None = None,
    ) -> None:
        self.method, self.n_basis, self.levels, self.device = method, n_basis, levels, device
        self.kernel, self.tolerance, self.nonnegative = kernel, tolerance, nonnegative
        self.bounds = bounds
        self.output_name: str | None = None
        self._model: CoefficientModel | None = None
        self._recipe()
        _as_grid(levels, resolve_device(device))

    def _recipe(self) -> FitSettings:
        check_choice("method", self.method, METHODS)
        if self.kernel is not None:
            check_choice("kernel", self.kernel, KERNELS)
        count, tolerance = self.n_basis, self.tolerance
        if METHODS[self.method].noisy and (self.nonnegative or tolerance is not None):
            raise InputError(
                "tolerance= and nonnegative= shape the MMP basis, which method='auto' does not "
                "use. Pass method='paper', or leave them out."
            )
        if count is not None and tolerance is not None:
            raise InputError("n_basis and tolerance both set the basis's size; give only one.")
        return FitSettings(
            n_basis=None if count is None else arrays.as_count("n_basis", count),
            kernels=(self.kernel,) if self.kernel else METHODS[self.method].kernels,
            tolerance=None if tolerance is None else arrays.as_probability("tolerance", tolerance),
            nonnegative=bool(self.nonnegative),
            bounds=as_bounds(self.bounds),
        )

    def fit(self, X: Any, draws: Any, *, shared_seed: bool = False) -> Self:
        """Fit to inputs X (n, d) and their draws, and return the emulator.

        `draws` is (n, N), a list of n vectors of any lengths, or one value per row of X. Equal
        rows of X are pooled. Pass `shared_seed=True` if all inputs were run with the same random
        numbers, so that the bands include the error they then have in common.
        """
        device = resolve_device(self.device)
        grid, inputs = _as_grid(self.levels, device), arrays.as_matrix(X, device)
        distinct, pooled = pool(inputs, as_draws(draws, len(inputs), device))
        data = Data(distinct, summarise_all(pooled, grid), grid, bool(shared_seed))
        name = getattr(draws, "name", None)
        self._fit(data, arrays.column_names(X))
        self.output_name = name if isinstance(name, str) else self.output_name
        cautions.check_independence(data, self._surrogate)
        if not METHODS[self.method].noisy:
            cautions.check_offset(data)
        return self

    def fit_quantiles(self, X: Any, Q: Any, levels: Any, replications: Any = None) -> Self:
        """Fit to quantiles Q (n, len(levels)), for simulators that report nothing else.

        `replications` is the number of draws behind each row, one number or n of them. Without
        it, the noise is learnt from the data. The given levels become the emulator's grid.
        """
        device = resolve_device(self.device)
        inputs, curves = arrays.as_matrix(X, device), arrays.as_tensor("Q", Q, device)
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
        self._fit(reported_data(inputs, curves, counts, grid), arrays.column_names(X))
        return self

    def _fit(self, data: Data, names: tuple[str, ...] | None) -> None:
        recipe = self._recipe()
        surrogate = METHODS[self.method].fit(data, recipe)
        found = len(surrogate.basis.functions)
        if found < (recipe.n_basis or 0):
            warn(f"n_basis is {recipe.n_basis}, but {found} functions span the data; using those.")
        self._adopt(surrogate, names)

    def _adopt(self, surrogate: Surrogate, names: tuple[str, ...] | None) -> Self:
        self._state, self._model, self._named = surrogate, None, names is not None
        self._names = names or arrays.default_names(surrogate.kriging.X.shape[1])
        return self

    @property
    def _surrogate(self) -> Surrogate:
        state = super()._surrogate
        if self._model is not None and self._model.kriging is not state.kriging:
            # The model's modules were changed, by further training for instance.
            state = self._state = replace(
                state, fit=replace(state.fit, kriging=self._model.kriging)
            )
        return state

    @property
    def input_names(self) -> tuple[str, ...]:
        """The training frame's column names, or x1, x2, …"""
        return self._names

    @property
    def basis(self) -> Tensor:
        """The (k, L) basis functions, on the levels `level_grid`."""
        return self._surrogate.basis.functions.clone()

    @property
    def level_grid(self) -> Tensor:
        """The (L,) levels on which quantile functions are held."""
        return self._surrogate.grid.levels.clone()

    @property
    def model(self) -> "CoefficientModel":
        """The k coefficients' batched GPyTorch exact GP, which is also a BoTorch model."""
        from qfgp._gp.model import CoefficientModel

        if self._model is None:
            self._model = CoefficientModel(self._surrogate.kriging)
        return self._model

    def validate(self) -> Validation:
        """Leave-one-input-out error and coverage, with a verdict in plain words."""
        return validate(self._surrogate)

    def sobol(self, objective: Objective, n: int = 4096, seed: int = 0) -> Sensitivity:
        """Sobol' indices of an objective, for inputs uniform over their training ranges."""
        check_objective("objective", objective)
        low, high = self._surrogate.kriging.X.aminmax(dim=0)

        def of_unit(unit: Tensor) -> Tensor:
            points = torch.lerp(low, high, unit.to(low.device))
            return self._over(points, lambda chunk: self._objective(chunk, objective))

        count, seed = arrays.as_count("n", n, 2), arrays.as_count("seed", seed, 0)
        indices = sobol_indices(of_unit, len(low), count, seed)
        return Sensitivity(objective.label, self._names, *indices)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted emulator to one file, which holds no pickle."""
        recipe = self._recipe()
        settings = {
            "method": self.method,
            "levels": self.levels if self.levels is None else self.level_grid.tolist(),
            "bounds": None if self.bounds is None else list(map(file.finite, recipe.bounds)),
            "kernel": self.kernel,
            **{key: getattr(recipe, key) for key in ("n_basis", "tolerance", "nonnegative")},
        }
        names = self._names if self._named else None
        about = {"settings": settings, "names": names, "output_name": self.output_name}
        file.write(path, self._surrogate, about)

    @classmethod
    def load(cls, path: str | os.PathLike[str], device: Device = None) -> Self:
        """Read an emulator that `save` wrote, onto any device."""
        surrogate, about = file.read(path, resolve_device(device))
        try:
            settings = about["settings"]
            bounds = settings["bounds"] and tuple(settings["bounds"])
            emulator = cls(device=device, **settings | {"bounds": bounds})
            emulator.output_name = about["output_name"]
            names = about["names"] and tuple(about["names"])
            if names and len(names) != surrogate.kriging.X.shape[1]:
                raise ValueError(f"its input names are {names}")
            return emulator._adopt(surrogate, names)
        except (KeyError, TypeError, ValueError) as error:
            raise file.damaged(path, error) from error

    def score(self, X: Any, draws: Any) -> float:
        """R² of the median against the draws, as for any scikit-learn regressor."""
        median = arrays.as_tensor("X", self.predict(X))
        rows = list(as_draws(draws, len(median), arrays.CPU))
        y = torch.cat(rows)
        miss = y - median.repeat_interleave(torch.tensor([len(row) for row in rows]))
        return 1 - float(miss.square().mean() / y.var(correction=0).clamp(min=1e-300))

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments, for scikit-learn."""
        return {name: getattr(self, name) for name in _PARAMETERS}

    def set_params(self, **params: Any) -> Self:
        """Change constructor arguments for the next fit, for scikit-learn."""
        for name in params.keys() - set(_PARAMETERS):
            raise InputError(f"{name!r} is not a parameter.{suggestion(name, _PARAMETERS)}")
        vars(self).update(params)
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return self._state is not None

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import RegressorTags, Tags, TargetTags

        target = TargetTags(required=True, multi_output=True)
        return Tags("regressor", target_tags=target, regressor_tags=RegressorTags())

    def __repr__(self) -> str:
        if self._state is None:
            return f"QuantileEmulator(method={self.method!r}, not fitted)"
        k, n = self._state.kriging.y.shape
        return (
            f"QuantileEmulator(method={self.method!r}, {k} basis functions, fitted at {n} inputs "
            f"of {', '.join(self._names)})"
        )
