"""Direct optimisation of an emulator, with no further simulation: the paper's baseline."""

from collections.abc import Sequence

from qfgp._acquisition.goal import Goal
from qfgp._acquisition.maximise import maximise
from qfgp._acquisition.qfei import LinearAcquisition
from qfgp._emulator.emulator import QuantileEmulator, outputs_of
from qfgp._errors import InputError
from qfgp._objectives import Objective
from qfgp._resources import within_means
from qfgp._results.estimate import estimate
from qfgp._results.result import Choice
from qfgp._runtime import outside_inference
from qfgp._spaces.inputs import Input, own_numbers, params_of
from qfgp._spaces.plain import check_space
from qfgp._spaces.space import Space

_SHORTLIST = 8  # the best by the GPs alone, which the whole law then ranks


@within_means
@outside_inference
def optimize_emulator(
    emulator: QuantileEmulator, space: Space, objective: Objective, *, direction: str = "maximize"
) -> Choice:
    """The point of `space` with the best predicted `Quantile`, `Mean` or `CVaR`.

    It is only as good as the emulator: `optimize` runs the simulator to make sure.

    Returns:
        The point as `x` and `params`, with its `value` and `interval`.

    Examples:
        >>> import qfgp
        >>> em = qfgp.QuantileEmulator().fit([0, 1, 2], [[0.2, 1.1], [5.9, 5.3], [9.5, 10.8]])
        >>> qfgp.optimize_emulator(em, qfgp.Grid({"x": [0, 1, 2]}), qfgp.Mean()).params
        {'x': 2}
    """
    acquisition = LinearAcquisition(outputs_of(emulator), Goal.create(objective, direction))
    names, environment = emulator.input_names, check_space(space)._environment
    same = space.names == names if emulator._named else len(space.names) == len(names)
    if not same or environment.names:
        raise InputError(
            f"space has the inputs {[*space.names, *environment.names]}; expected the emulator's, "
            f"{list(names)}, in that order and with no environment."
        )
    space = _in_codes_of(space, acquisition.outputs.encoding.inputs)
    X = maximise(space, acquisition, _SHORTLIST).X
    if not len(X):
        raise InputError("where refuses every point tried; expected it to allow some.")
    forecast = outputs_of(emulator).forecast(objective.of)
    X = X[(acquisition.terms[0].sign * forecast.values(objective, X, rounded=False)).argmax()][None]
    found = estimate(forecast, objective, X)
    x = X[0].cpu().numpy()
    return Choice(x, found.values[0], found.intervals[0], params=params_of(space._inputs, x))


def _in_codes_of(space: Space, inputs: Sequence[Input]) -> Space:
    """The space, with the emulator's codes for its categories."""
    pairs = list(zip(space._inputs, inputs, strict=True))
    for ours, theirs in pairs:
        either = ours if ours.labels else theirs
        if bool(ours.labels) != bool(theirs.labels) and own_numbers(either.labels) != either.codes:
            raise InputError(
                f"{ours.name} is a category in only one of the space and the emulator; expected "
                "the same kind of input in both."
            )
    codes = {
        j: tuple(map(b.code, a.labels)) for j, (a, b) in enumerate(pairs) if a.labels and b.labels
    }
    changed = {j: own for j, own in codes.items() if own != space._inputs[j].codes}
    return space._recoded(changed) if changed else space
