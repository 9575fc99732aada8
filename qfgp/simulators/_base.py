"""What the built-in simulators share: the call, its checks, and exact quantiles."""

from abc import ABC, abstractmethod
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
import torch

from qfgp._errors import InputError


def check_count(name: str, value: Any, least: int, below: int | None = None) -> int:
    """Return `value` as an int, if it is a whole number in the range."""
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not whole or value < least or (below is not None and value >= below):
        span = f"of at least {least}" if below is None else f"from {least} to {below - 1}"
        raise InputError(f"{name} is {value!r}; expected an int {span}.")
    return int(value)


def finite_array(name: str, value: Any) -> np.ndarray:
    """Return a float64 copy of `value`, if it holds only finite real numbers."""
    try:
        array = np.asarray(value.tolist() if isinstance(value, torch.Tensor) else value)
        if array.dtype.kind not in "iufO":
            raise TypeError(array.dtype)
        array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is {value!r:.80}; expected an array of real numbers.") from error
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity; expected finite numbers.")
    return array


def uniform(generator: torch.Generator, *shape: int) -> torch.Tensor:
    """Draw from (0, 1): zero is moved off, so that a logarithm stays finite."""
    draws = torch.rand(shape, generator=generator, dtype=torch.float64, device=generator.device)
    return draws.clamp_(min=2.0**-54)


def normal(generator: torch.Generator, n: int) -> torch.Tensor:
    """Draw `n` standard normal numbers."""
    return torch.randn(n, generator=generator, dtype=torch.float64, device=generator.device)


class Simulator(ABC):
    """A callable `(x, n, seed) -> n draws`, whose random numbers do not depend on `x`."""

    @property
    @abstractmethod
    def inputs(self) -> dict[str, Any]:
        """Each input's name and its values or limits, for `qfgp.Grid` or `qfgp.Box`."""

    @abstractmethod
    def _draw(self, x: list[float], n: int, generator: torch.Generator) -> torch.Tensor:
        """Return `n` float64 draws at a checked input, on the generator's device."""

    def _nonnegative(self) -> tuple[str, ...]:
        """Name the inputs that have no meaning below zero."""
        return ()

    def _device(self, x: Any) -> torch.device:
        return x.device if isinstance(x, torch.Tensor) else torch.device("cpu")

    def __call__(self, x: Any, n: int, seed: int) -> Any:
        """Return `n` draws at the input `x` (d,): an array, or a tensor if `x` is one."""
        point = self._points("x", x, ndim=1)
        n = check_count("n", n, 1)
        seed = check_count("seed", seed, 0, 2**32)  # the CPU generator drops higher bits
        generator = torch.Generator(self._device(x)).manual_seed(seed)
        draws = self._draw(point.tolist(), n, generator)
        return draws.to(x.device) if isinstance(x, torch.Tensor) else draws.cpu().numpy()

    def _points(self, name: str, value: Any, ndim: int) -> np.ndarray:
        names = list(self.inputs)
        if set(getattr(value, "columns", ())) == set(names):
            value = value[names]
        points = finite_array(name, value)
        if points.ndim != ndim or points.shape[-1] != len(names):
            shape = f"({len(names)},)" if ndim == 1 else f"(m, {len(names)})"
            raise InputError(
                f"{name} has shape {points.shape}; expected {shape}, "
                f"with a value for each of {', '.join(names)}."
            )
        for column in self._nonnegative():
            if (lowest := points[..., names.index(column)].min(initial=0.0)) < 0:
                raise InputError(f"{column} is {lowest:g} in {name}; expected 0 or more.")
        return points


class KnownLaw(Simulator):
    """A simulator without parameters, whose quantiles are known."""

    _inputs: ClassVar[dict[str, Any]]

    @property
    def inputs(self) -> dict[str, Any]:
        """Each input's name and its values or limits, for `qfgp.Grid` or `qfgp.Box`."""
        return {name: axis[:] for name, axis in self._inputs.items()}

    @abstractmethod
    def _quantile(self, X: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Return (m, L) quantiles for checked inputs (m, d) and levels (L,)."""

    def quantile(self, X: Any, levels: Any) -> Any:
        """Return the exact quantiles at the inputs `X` (m, d): (m, L), or (m,) for one level."""
        points, p = self._points("X", X, ndim=2), finite_array("levels", levels)
        if p.ndim > 1 or ((p <= 0) | (p >= 1)).any():
            raise InputError(
                f"levels is {levels!r:.80}; expected a number or a vector strictly between 0 and 1."
            )
        values = self._quantile(points, p.reshape(-1)).reshape(len(points), *p.shape)
        return torch.as_tensor(values, device=X.device) if isinstance(X, torch.Tensor) else values

    def __repr__(self) -> str:
        return f"qfgp.simulators.{type(self).__name__.lower()}"
