"""From the arguments of a calibration to checked `Settings`."""

import math
from dataclasses import replace
from typing import Any

from qfgp._base.errors import InputError
from qfgp._emulator.methods import METHODS
from qfgp._goals.goal import Goal
from qfgp._inference.likelihood import FEWEST_RUNS
from qfgp._inference.observations import as_observations
from qfgp._search.settings import CALIBRATE, Options, Settings
from qfgp._spaces.priors import as_priors
from qfgp._study.settings import as_options, check_together, read_starts
from qfgp._tensors.arrays import as_count

_DESIGN = 0.2  # its share of the budget
_MOST_CALLS = 20_000  # beyond which calls have several runs
_REFUSED = {
    "tolerance": "It ends when max_draws is spent.",
    "patience": "It ends when max_draws is spent.",
    "shared_seed": "Its likelihood needs runs that are independent.",
    "common_seeds": "Its likelihood needs runs that are independent.",
}


def calibration_settings(
    space: Any,
    observed: Any,
    *,
    max_draws: Any = None,
    measurement_error: Any = None,
    start: Any = (),
    n_initial: int | None = None,
    replications: Any = None,
    seed: int = 0,
    options: Options | None = None,
) -> Settings:
    """Check the arguments of `Study.calibrating`, and fill in the sizes that were left out."""
    space, options = as_priors(space), as_options(options)
    if max_draws is None:
        raise InputError("A calibration needs a budget. Give max_draws=, the most runs to make.")
    total = as_count("max_draws", max_draws, FEWEST_RUNS)
    for name, advice in _REFUSED.items():
        if getattr(options, name):
            raise InputError(f"options has {name}, which is not for a calibration. {advice}")
    sizes = {"n_initial": n_initial, "replications": replications}
    if replications is not None:
        replications = as_count("replications", replications)
    elif not space.environment.names:  # a new input tells most, unless calls are dear
        replications = max(math.ceil(total / _MOST_CALLS), round(options.call_cost**0.5))
    if space.environment.names and (replications := replications or 1) > 1:
        raise InputError(
            f"replications is {replications}, but a calibration gives each run its own state of "
            "the environment, so each call has one draw. Leave replications out."
        )
    calls = int(total // (replications + options.call_cost))
    if n_initial is None:
        usual = max(int(_DESIGN * calls), min(2 * FEWEST_RUNS, calls), 2)
        n_initial = int(min(usual, space.settings_count))
    starts = read_starts(space, start)
    settings = Settings(
        space=space,
        goal=Goal((), (), ()),
        method=METHODS["auto"],
        n_initial=max(as_count("n_initial", n_initial, 0), len(starts)),
        replications=replications,
        max_draws=total,
        seed=as_count("seed", seed, 0),
        options=replace(options, common_seeds=False),
        start=starts,
        left_out=frozenset(name for name, own in sizes.items() if own is None),
        purpose=CALIBRATE,
        observed=as_observations(observed, measurement_error),
    )
    check_together(settings)
    return settings
