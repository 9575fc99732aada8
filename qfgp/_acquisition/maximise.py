"""The choice of search for a space and an acquisition."""

from torch import Tensor

from qfgp._acquisition.base import Acquisition
from qfgp._acquisition.qfei import LinearAcquisition
from qfgp._acquisition.refine import polish, refine
from qfgp._acquisition.scan import scan
from qfgp._acquisition.shortlist import Penalty, Shortlist
from qfgp._spaces.candidates import ListDomain
from qfgp._spaces.domain import Domain
from qfgp._spaces.grid import MAX_EXHAUSTIVE, GridDomain
from qfgp._spaces.product import Product
from qfgp._tensors.runtime import outside_inference

_FEW = 2048  # candidates that cost less to score than to bound
_MANY = 10**6  # beyond this, the scan prunes more if a local search first finds it good points
_LONGEST = 10**6  # points of an axis: where its best are forbidden, the scan must go through them
_SAMPLES, _MIXED_SAMPLES = 1024, 24  # in all; and under an environment, for each input


def is_exhaustive(space: Domain, linear: bool) -> bool:
    """Whether `maximise` considers every candidate, given a linear acquisition or another."""
    if isinstance(space, GridDomain):
        longest = max(axis.size for axis in space.axes)
        return space.size <= (MAX_EXHAUSTIVE if linear else _FEW) and longest <= _LONGEST
    return isinstance(space, ListDomain)


@outside_inference
def maximise(
    space: Domain,
    acquisition: Acquisition,
    count: int = 1,
    penalty: Penalty | None = None,
    known: Tensor | None = None,
    seed: int = 0,
    rough: bool = False,
) -> Shortlist:
    """Find the `count` best points. `known` ones (m, d) and `seed` start an inexact search.

    That may be `rough`, where a noisy run could not tell the difference.
    """
    device, smooth = acquisition.device, isinstance(acquisition, LinearAcquisition)
    linear = isinstance(acquisition, LinearAcquisition) and acquisition.exact
    if isinstance(space, ListDomain) and linear and space.size > _FEW:
        space = space.grid if space.grid and is_exhaustive(space.grid, True) else space
    shortlist = Shortlist(space, acquisition, count, penalty)
    exhaustive = is_exhaustive(space, linear)
    if isinstance(space, Product) and (not exhaustive or (space.size or 0) > _MANY):
        samples = _SAMPLES // (4 if rough else 1 if linear else 2)
        if acquisition.outputs.environment.names:  # where each point costs as much as many
            samples = min(samples, _MIXED_SAMPLES * len(space.names))
        refine(space, shortlist, shortlist.X if known is None else known, seed, samples, rough)
        if smooth and not rough:
            polish(space, shortlist)
    if exhaustive and isinstance(space, GridDomain | ListDomain):
        if isinstance(acquisition, LinearAcquisition) and linear and space.size > _FEW:
            scan(space, acquisition, shortlist)
        else:
            for X in space.listed():
                shortlist.offer(X.to(device))
    return shortlist
