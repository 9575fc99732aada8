"""How one input is shown, given its values in the runs: on which scale, and about which value."""

import numpy as np

from qfgp._spaces.inputs import Input

_WIDE_SPAN, _UNEVEN_SPAN = 1000, 30  # ratios of an input's ends: in a space, and among runs
_ROUNDED = 20  # distinct values of an input, beyond which its middle is given as a round number


def is_logarithmic(one: Input, runs: np.ndarray, ends: np.ndarray | None) -> bool:
    """Whether it is declared so, or spans decades between its `ends` in a space.

    Without a space, its runs must also lie more evenly on that scale.
    """
    low, high = (runs.min(), runs.max()) if ends is None else ends
    if one.log or one.labels or low <= 0:
        return one.log
    if ends is not None or high < _UNEVEN_SPAN * low:
        return bool(high >= _WIDE_SPAN * low)
    return _unevenness(np.log(runs)) < _unevenness(runs)


def _unevenness(values: np.ndarray) -> float:
    """The Wasserstein distance from a uniform law on their range, as a share of that range."""
    shares = (np.sort(values) - values.min()) / np.ptp(values)
    return float(np.abs(shares - np.linspace(0, 1, len(values))).mean())


def middle_of(one: Input, runs: np.ndarray) -> float:
    """Its commonest category, or its median, which is rounded if it is one of many values."""
    values, counts = np.unique(runs, return_counts=True)
    if one.labels:
        return float(values[counts.argmax()])
    middle = float(np.sort(runs)[(len(runs) - 1) // 2])
    spread = np.ptp(np.quantile(runs, [0.4, 0.6]))
    if one.whole or len(values) <= _ROUNDED or not spread:
        return middle
    return round(middle, 1 - int(np.floor(np.log10(spread))))
