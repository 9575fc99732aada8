"""Direct optimisation of an emulator, with no further simulation: the paper's baseline."""

from qfgp._acquisition.goal import Goal
from qfgp._acquisition.maximise import maximise
from qfgp._acquisition.qfei import LinearAcquisition
from qfgp._emulator.emulator import QuantileEmulator
from qfgp._emulator.forecast import Belief
from qfgp._errors import InputError
from qfgp._objectives import Objective
from qfgp._results.estimate import estimate
from qfgp._results.result import Choice
from qfgp._spaces.plain import check_space
from qfgp._spaces.space import Space


def optimize_emulator(
    emulator: QuantileEmulator, space: Space, objective: Objective, *, direction: str = "maximize"
) -> Choice:
    """The point of `space` with the best predicted `Quantile`, `Mean` or `CVaR`.

    The result has `x`, `value` and `interval`. It is only as good as the emulator: `optimize`
    runs the simulator to make sure.
    """
    acquisition = LinearAcquisition(emulator, Goal.create(objective, direction))
    names, environment = emulator.input_names, check_space(space)._environment
    same = space.names == names if emulator._named else len(space.names) == len(names)
    if not same or environment.names:
        raise InputError(
            f"space has the inputs {[*space.names, *environment.names]}; expected the emulator's, "
            f"{list(names)}, in that order and with no environment."
        )
    X = maximise(space, acquisition).X
    if not len(X):
        raise InputError("where refuses every point tried; expected it to allow some.")
    belief = Belief(acquisition.surrogate, acquisition.kriging, environment)
    found = estimate(belief, objective, X, emulator.method)
    return Choice(X[0].cpu().numpy(), found.values[0], found.intervals[0])
