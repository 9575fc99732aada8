"""Emulate a slow, random simulator's output distribution, optimise it, and calibrate it to data.

Names are imported on first use, so that the command line starts without torch.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from qfgp._base.errors import (
    FitError,
    InputError,
    QFGPError,
    QFGPWarning,
    SimulatorError,
    StorageError,
    StudyFinished,
)

if _TYPE_CHECKING:
    import qfgp.plots as plots  # noqa: F401
    import qfgp.simulators as simulators  # noqa: F401
    from qfgp._acquisition.qfei import QFEI
    from qfgp._draws.given import Series
    from qfgp._emulator.emulator import QuantileEmulator
    from qfgp._execution.runs import per_run
    from qfgp._goals.objectives import Constraint, CVaR, Mean, Probability, Quantile
    from qfgp._report import write_report
    from qfgp._results.calibration import Calibration
    from qfgp._results.direct import optimize_emulator
    from qfgp._results.emulation import Emulation
    from qfgp._results.result import Result
    from qfgp._search.settings import Options
    from qfgp._spaces.axes import Categorical, Log
    from qfgp._spaces.space import Box, Candidates, Grid
    from qfgp._storage.trial import Trial
    from qfgp._study.calibrate import calibrate
    from qfgp._study.emulate import emulate
    from qfgp._study.optimize import optimize
    from qfgp._study.study import Study

__version__ = "0.2.0"

__all__ = [
    "QFEI",
    "Box",
    "CVaR",
    "Calibration",
    "Candidates",
    "Categorical",
    "Constraint",
    "Emulation",
    "FitError",
    "Grid",
    "InputError",
    "Log",
    "Mean",
    "Options",
    "Probability",
    "QFGPError",
    "QFGPWarning",
    "Quantile",
    "QuantileEmulator",
    "Result",
    "Series",
    "SimulatorError",
    "StorageError",
    "Study",
    "StudyFinished",
    "Trial",
    "calibrate",
    "emulate",
    "optimize",
    "optimize_emulator",
    "per_run",
    "write_report",
]

_HOMES = {
    "QFEI": "_acquisition.qfei",
    "QuantileEmulator": "_emulator.emulator",
    "Constraint": "_goals.objectives",
    "CVaR": "_goals.objectives",
    "Mean": "_goals.objectives",
    "Probability": "_goals.objectives",
    "Quantile": "_goals.objectives",
    "Categorical": "_spaces.axes",
    "Log": "_spaces.axes",
    "per_run": "_execution.runs",
    "Box": "_spaces.space",
    "Candidates": "_spaces.space",
    "Grid": "_spaces.space",
    "Emulation": "_results.emulation",
    "Calibration": "_results.calibration",
    "calibrate": "_study.calibrate",
    "emulate": "_study.emulate",
    "Result": "_results.result",
    "Series": "_draws.given",
    "Options": "_search.settings",
    "Study": "_study.study",
    "optimize": "_study.optimize",
    "optimize_emulator": "_results.direct",
    "write_report": "_report",
    "Trial": "_storage.trial",
}
_MODULES = ("plots", "simulators")


def __getattr__(name: str) -> object:
    if name in _MODULES:
        return _import_module(f"qfgp.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'qfgp' has no attribute {name!r}")
    globals()[name] = getattr(_import_module(f"qfgp.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, *_MODULES, "__version__"]
