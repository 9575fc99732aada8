"""A space whose inputs have priors. Any other space stands for a uniform one."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from qfgp._base.errors import InputError
from qfgp._spaces.axes import Categorical, Interval, Log, Steps, box_axis
from qfgp._spaces.domain import Domain
from qfgp._spaces.environment import Environment, as_environment
from qfgp._spaces.factors import SCORES, Continuous, Factor, Table
from qfgp._spaces.importance import states_at
from qfgp._spaces.product import Product
from qfgp._spaces.space import Space, domain_of

_LISTED = 1000  # whole numbers of a range that are held one by one


class Priors(Product):
    """Independent inputs with these `laws`. Its axes span their usual values."""

    kind = "Priors"

    def __init__(self, laws: Environment) -> None:
        labels = {one.name: one.labels for one in laws.categories}
        axes = {f.names[0]: _axis(f, labels.get(f.names[0], ())) for f in laws.factors}
        super().__init__(axes, box_axis, None, None, ())
        self.laws = laws

    def drawn(self, unit: Tensor) -> Tensor:
        return states_at(self.laws, unit)

    def spread(self, unit: Tensor, rng: np.random.Generator) -> Tensor:
        return self.drawn(unit)

    def to_dict(self) -> dict[str, Any]:
        return {"names": list(self.names), "laws": self.laws.to_dict()}


def _axis(factor: Factor, labels: tuple[Any, ...]) -> Any:
    """A positive input has a log scale if its law is more nearly symmetric on that."""
    if labels:
        return Categorical(labels)
    if isinstance(factor, Table):
        return set(factor.rows[:, 0].tolist())
    assert isinstance(factor, Continuous)
    (low, high), quantiles = factor.ends[:, 0].tolist(), factor.quantiles
    if factor.rounded:
        return range(int(low), int(high) + 1)
    a, b, c = quantiles[torch.searchsorted(SCORES, SCORES.new_tensor([-2, 0, 2]))].tolist()
    if a == b or b == c:
        raise InputError(f"The prior of {factor.names[0]!r} has no spread. Give its one value.")
    if quantiles[0] > 0 and abs(np.log(np.log(c / b) / np.log(b / a))) < np.log((c - b) / (b - a)):
        return Log(low, high)
    return (low, high)


def _law(name: Any, given: Any) -> Any:
    """One prior as an environment takes it. There a pair is two values, and here it is a range."""
    if not isinstance(name, str):
        raise InputError(f"priors has the key {name!r:.60}; expected the name of one input.")
    if isinstance(given, Real | str):
        return [given]
    if hasattr(given, "ppf") and not hasattr(given, "dist") and getattr(given, "numargs", None):
        raise InputError(f"priors[{name!r}] has no parameters; give them, as in lognorm(0.3).")
    if hasattr(given, "ppf") or isinstance(given, Mapping | Log):
        return given
    axis = box_axis(f"priors[{name!r}]", given)
    if isinstance(axis, Interval):
        return stats.uniform(axis.low, axis.high - axis.low)
    if isinstance(axis, Steps) and axis.size > _LISTED and given.step == 1:
        return stats.randint(given.start, given.stop)
    return given


def as_priors(priors: Any) -> Domain:
    """From a dict with each input's prior, or from a space."""
    if isinstance(priors, Space | Domain):
        return domain_of(priors)
    if not isinstance(priors, Mapping) or not priors:
        raise InputError(
            f"priors is {priors!r:.60}; expected a space, or a dict from each input's name to a "
            "frozen scipy.stats distribution, (low, high), a range, or its categories."
        )
    laws = {name: _law(name, given) for name, given in priors.items()}
    return Priors(as_environment(laws, "priors"))
