"""What makes the emulator a scikit-learn regressor, without needing scikit-learn."""

import inspect
import sys
from functools import cache
from typing import Any, Self

import numpy as np

from qfgp._base.errors import InputError, suggestion
from qfgp._tensors.runtime import quiet_imports


@cache
def _not_fitted() -> type[InputError]:
    try:
        with quiet_imports():
            from sklearn.exceptions import NotFittedError
        base: type = NotFittedError
    except ImportError:
        base = AttributeError
    members = {"__module__": __name__, "__reduce__": lambda error: (not_fitted, ())}
    return type("NotFittedError", (InputError, base), members)


def not_fitted() -> InputError:
    """An `InputError` that is also scikit-learn's `NotFittedError`, where that is installed."""
    return _not_fitted()("This emulator has not been fitted; call fit(X, draws) first.")


def as_scored(prediction: Any) -> Any:
    """The prediction (m,), repeated to (m, N) for a scikit-learn scorer that holds (m, N) draws.

    A named scorer such as "r2" compares `predict(X)` with the draws, which must have its shape.
    It offers the estimator no other way in, and `predict` gives (m,) to every other caller. So
    this looks for the scorer among the callers.
    """
    frame = inspect.currentframe() if "sklearn.metrics._scorer" in sys.modules else None
    while frame is not None:
        if frame.f_globals.get("__name__") == "sklearn.metrics._scorer" and (
            "y_true" in frame.f_code.co_varnames
        ):
            shape = np.shape(frame.f_locals["y_true"])
            if len(shape) == 2 and shape[0] == len(prediction):
                return np.repeat(np.asarray(prediction)[:, None], shape[1], 1)
            break
        frame = frame.f_back
    return prediction


class Regressor:
    """scikit-learn's conventions, for a class that keeps its constructor's arguments by name."""

    def get_params(self, deep: bool = True) -> dict[str, object]:
        """The constructor's arguments, for scikit-learn.

        Returns:
            Each argument by its name.

        Examples:
            >>> import qfgp
            >>> qfgp.QuantileEmulator(n_basis=3).get_params()["n_basis"]
            3
        """
        return {name: getattr(self, name) for name in _PARAMETERS}

    def set_params(self, **params: object) -> Self:
        """Change constructor arguments for the next fit, for scikit-learn.

        Args:
            **params: Any of `method`, `n_basis`, `levels`, `device`, `kernel`, `tolerance`,
                `nonnegative` and `bounds`.

        Returns:
            The emulator itself.

        Examples:
            >>> import qfgp
            >>> qfgp.QuantileEmulator().set_params(kernel="rbf").kernel
            'rbf'
        """
        for name in params.keys() - set(_PARAMETERS):
            raise InputError(f"{name!r} is not a parameter.{suggestion(name, _PARAMETERS)}")
        vars(self).update(params)
        return self

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, RegressorTags, Tags, TargetTags

        return Tags(
            "regressor",
            target_tags=TargetTags(required=True, multi_output=True),
            regressor_tags=RegressorTags(),
            input_tags=InputTags(one_d_array=False, string=True),
        )


_PARAMETERS = (
    *("method", "n_basis", "levels", "device"),
    *("kernel", "tolerance", "nonnegative", "bounds"),
)
