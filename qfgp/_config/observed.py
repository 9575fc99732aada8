"""The priors and the observations that a config file declares."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from qfgp._base.errors import InputError, warn
from qfgp._config.axes import prior
from qfgp._config.file import Config, explained, one_of, require
from qfgp._config.spaces import SPACES, build_space, reading
from qfgp._tables.observed import read_observed

if TYPE_CHECKING:
    from qfgp._inference.observations import Observations

_PLACE = "[observed]"


def build_priors(file: Config, own_inputs: dict[str, Any] | None) -> Any:
    """Those of [priors], or else a space, over which the prior is uniform."""
    if "priors" not in (content := file.content):
        if own_inputs is None:
            one_of(content, ("priors", *SPACES), "The study")
        return build_space(file, own_inputs)
    for key in (key for key in (*SPACES, "subject_to", "where", "environment") if key in content):
        raise InputError(
            f"[priors] gives each input a law of its own, so it does not go with {key}. Delete "
            "that, or give a [box] in place of [priors], over which the prior is uniform."
        )
    return {name: prior(name, value) for name, value in content["priors"].items()}


def build_observations(file: Config) -> "Observations":
    """Those of every [observed] table."""
    if not (tables := file.tables("observed")):
        raise InputError(f"[priors] asks for a calibration, but there is no {_PLACE}. Add one.")
    found = tuple(one for table in tables for one in _observations(file, table))
    names = [one.name for one in found]
    for name in (name for name in names if names.count(name) > 1):
        raise InputError(f"{name!r} is in {_PLACE} twice. Give all its observations in one place.")
    return found


def _observations(file: Config, table: dict[str, Any]) -> "Observations":
    from qfgp._inference.observations import NO_STEPS, as_observations

    errors = table.get("measurement_error")
    if one_of(table, ("file", "values"), _PLACE) == "values":
        for other in sorted(table.keys() - {"values", "measurement_error"}):
            raise InputError(f"{other} in {_PLACE} goes with file, not with values. Delete it.")
        with explained(_PLACE):
            return as_observations(table["values"], errors)
    require(table, _PLACE, "output", *["step"] * ("run" in table))
    asked = [table["output"]] if isinstance(table["output"], str) else table["output"]
    if not asked or not all(isinstance(name, str) for name in asked):
        raise InputError(f"output in {_PLACE} is {asked!r:.60}; expected names in quotes.")
    with reading(file, table, _PLACE) as (paths, how):
        seen = read_observed(paths, asked, table.get("step"), table.get("run"), how)
    if seen.account.others:
        fates = "; ".join(f"{count:,} {fate}" for fate, count in seen.account.others.items())
        warn(f"{paths[0]}: {seen.account.used:,} of its rows are observations; {fates}.")
    with explained(paths[0]):
        found = as_observations(seen.values, errors)
    # A reader skips empty lines, so the position of a row is no safe guide to its step.
    index: np.ndarray = NO_STEPS if seen.steps is None else seen.steps
    return tuple(replace(one, index=index) for one in found)
