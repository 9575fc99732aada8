"""One entry of a list, over all runs, as a sample that may be treated as independent.

The entries of one run are alike, as a queue's waits are, so M of them tell no more than M / deff
independent draws would. deff is the design effect of cluster sampling (Kish, 1965). A systematic
sample of that size from the sorted entries has their distribution, and the variance that they
truly have. Every estimator and interval for independent draws then applies to it.
"""

import zlib

import numpy as np
from scipy.special import ndtri, stdtrit

from qfgp._draws.paths import Paths

_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)


def entries(paths: Paths) -> np.ndarray:
    """All the entries of all the runs."""
    return paths.values[~np.isnan(paths.values)]


def design_effect(paths: Paths) -> float:
    """The greatest one of the entries' mean and of their distribution function at a few levels.

    It is raised by the doubt that few runs leave of it, as Student's interval is wider than the
    normal one. It is at most that of runs whose entries are all equal.
    """
    values = paths.values[~paths.lost]
    recorded = ~np.isnan(values)
    sizes, pooled = recorded.sum(1), values[recorded]
    if not len(pooled):
        return 1.0
    most, runs = float(sizes @ sizes / len(pooled)), np.count_nonzero(sizes)
    if runs < 2 or not np.ptp(pooled):
        return most
    owner, effects = np.repeat(np.arange(len(sizes)), sizes), [0.0]
    for scores in (pooled, *(pooled <= cut for cut in np.quantile(pooled, _LEVELS))):
        if (centred := scores - scores.mean()).any():
            totals = np.bincount(owner, centred)
            effects.append(float(totals @ totals / (centred @ centred)) * runs / (runs - 1))
    doubt = (stdtrit(runs - 1, 0.975) / ndtri(0.975)) ** 2
    return float(np.clip(max(effects) * doubt, 1, most))


def thinned(paths: Paths, effect: float | None = None) -> np.ndarray:
    """Every deff-th of the sorted entries, from a start and in an order that the data fix."""
    ordered = np.sort(entries(paths))
    effect = design_effect(paths) if effect is None else effect
    rng = np.random.default_rng(zlib.crc32(ordered.tobytes()))
    places = np.arange(effect * rng.random(), len(ordered), effect).astype(int)
    return rng.permutation(ordered[places[places < len(ordered)]])
