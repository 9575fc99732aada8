"""Pictures of an emulator, of a study's result or of a calibration, on matplotlib axes.

Each function draws on `ax`, or on a new pyplot figure if that is None, and returns the axes.
`subject` is a fitted `QuantileEmulator` or a `Result`. For a result, points leave out the
environmental inputs, and distributions have the environment mixed in. `of` names one of several
outputs, or a derived one: by default that of a result's first objective.
"""

from qfgp.plots._boundary import boundary
from qfgp.plots._curves import approximation, basis, quantiles
from qfgp.plots._densities import densities, outcomes
from qfgp.plots._diagnostics import calibration, sensitivity, validation
from qfgp.plots._fan import fan
from qfgp.plots._posterior import forecast, posterior
from qfgp.plots._search import convergence, pareto
from qfgp.plots._whole import joint, series

__all__ = [
    "approximation",
    "basis",
    "boundary",
    "calibration",
    "convergence",
    "densities",
    "fan",
    "forecast",
    "joint",
    "outcomes",
    "pareto",
    "posterior",
    "quantiles",
    "sensitivity",
    "series",
    "validation",
]
