"""What runs that have not come back yet will tell a surrogate."""

from dataclasses import replace

import torch
from torch import Tensor

from qfgp._emulator.pairing import Mates
from qfgp._emulator.surrogate import Surrogate


def _paired_noise(
    surrogate: Surrogate, X: Tensor, counts: Tensor, mates: Mates | None
) -> tuple[Tensor, Tensor, Tensor]:
    """New runs' own variance and whole deviation (k, m), and covariance with the data's noise.

    Their draws are taken to scatter like those of the nearest input. Without `mates`, the seed
    is a new one.
    """
    solver, seen = surrogate.model.solver, surrogate.observed.counts
    assert surrogate.pairing is not None and solver.shared is not None
    distance = surrogate.encoding.distance(X, solver.X)
    nearest = distance[:, : len(seen)].argmin(1)
    ratio, nugget = seen[nearest] / counts, surrogate.fit.nugget[:, None]
    tied = (1 - surrogate.pairing.white[:, None]).clamp(min=1e-300)
    theirs = (solver.shared.diagonal(dim1=1, dim2=2) / tied).sqrt()
    ours = theirs[:, nearest] * ratio.sqrt()
    overlap = torch.zeros_like(theirs[0])
    if mates is not None:
        overlap[len(seen) :] = (mates.pending == 0)[: len(overlap) - len(seen)]
        same = (surrogate.X[:, None] == mates.X).all(2).double()
        overlap[: len(seen)] = same @ mates.shares.sqrt()
    tie = surrogate.pairing.correlation(distance) * ours[:, :, None] * (theirs * overlap)[:, None]
    own = (solver.noise[:, nearest] - nugget).clamp(min=0) * ratio + nugget
    return own, ours, tie


def news(surrogate: Surrogate, Z: Tensor, X: Tensor, count: int, mates: Mates | None) -> Tensor:
    """(k, z, m) the deviations by which `count` draws at each of X will move the means at Z."""
    counts = X.new_full((1,), count)
    if surrogate.pairing is None:
        return surrogate.model.news(Z, X, surrogate.noise_of(X, counts).T, None)
    own, deviation, tie = _paired_noise(surrogate, X, counts, mates)
    common = deviation.square() * (1 - surrogate.pairing.white[:, None])
    return surrogate.model.news(Z, X, own + common, tie)


def expecting(
    surrogate: Surrogate, X: Tensor, counts: Tensor | None, mates: Mates | None = None
) -> Surrogate:
    """As if runs of `counts` (m,) draws at X, or of the usual size, came out as predicted.

    Where draws are paired, `mates` tells these runs' seeds. Without it they share a new one.
    """
    counts = surrogate.observed.counts.median() if counts is None else counts
    if surrogate.pairing is None:
        model = surrogate.model.expecting(X, surrogate.noise_of(X, counts))
    else:
        own, deviation, tie = _paired_noise(surrogate, X, counts, mates)
        among = surrogate.pairing.correlation(surrogate.encoding.distance(X, X))
        among = among * deviation[:, :, None] * deviation[:, None]
        if mates is not None:
            tie = tie * (mates.pending == 0)[:, None]
            among = among * (mates.pending[:, None] == mates.pending)
        model = surrogate.model.expecting(X, own.T, torch.cat([tie, among], 2))
    return replace(surrogate, fit=replace(surrogate.fit, model=model))


def knowing(surrogate: Surrogate, X: Tensor) -> Surrogate:
    """As if the truth at X were known to be as predicted."""
    model = surrogate.model.expecting(X, torch.zeros_like(X[:, :1] * surrogate.fit.nugget))
    return replace(surrogate, fit=replace(surrogate.fit, model=model))
