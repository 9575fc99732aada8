"""What runs that have not come back yet will tell a law."""

from dataclasses import replace

import torch
from torch import Tensor

from qfgp._laws.law import Law
from qfgp._laws.pairing import SeedGroup


def _paired_noise(
    law: Law, X: Tensor, counts: Tensor, seed_group: SeedGroup | None
) -> tuple[Tensor, Tensor, Tensor]:
    """New runs' own variance and whole deviation (k, m), and covariance with the data's noise.

    Their draws are taken to scatter like those of the nearest input. Without `seed_group`, the seed
    is a new one.
    """
    solver, seen = law.model.solver, law.observed.counts
    assert law.pairing is not None and solver.shared is not None
    distance = law.encoding.distance(X, solver.X)
    nearest = distance[:, : len(seen)].argmin(1)
    ratio, nugget = seen[nearest] / counts, law.fit.nugget[:, None]
    tied = (1 - law.pairing.white[:, None]).clamp(min=1e-300)
    theirs = (solver.shared.diagonal(dim1=1, dim2=2) / tied).sqrt()
    ours = theirs[:, nearest] * ratio.sqrt()
    overlap = torch.zeros_like(theirs[0])
    if seed_group is not None:
        overlap[len(seen) :] = (seed_group.pending == 0)[: len(overlap) - len(seen)]
        same = (law.X[:, None] == seed_group.X).all(2).double()
        overlap[: len(seen)] = same @ seed_group.shares.sqrt()
    tie = law.pairing.correlation(distance) * ours[:, :, None] * (theirs * overlap)[:, None]
    own = (solver.noise[:, nearest] - nugget).clamp(min=0) * ratio + nugget
    return own, ours, tie


def news(law: Law, Z: Tensor, X: Tensor, count: int, seed_group: SeedGroup | None) -> Tensor:
    """(k, z, m) the deviations by which `count` draws at each of X will move the means at Z."""
    counts = X.new_full((1,), count)
    if law.pairing is None:
        return law.model.news(Z, X, law.noise_of(X, counts).T, None)
    own, deviation, tie = _paired_noise(law, X, counts, seed_group)
    common = deviation.square() * (1 - law.pairing.white[:, None])
    return law.model.news(Z, X, own + common, tie)


def expecting(
    law: Law, X: Tensor, counts: Tensor | None, seed_group: SeedGroup | None = None
) -> Law:
    """As if runs of `counts` (m,) draws at X, or of the usual size, came out as predicted.

    Where draws are paired, `seed_group` tells these runs' seeds. Without it they share a new one.
    """
    counts = law.observed.counts.median() if counts is None else counts
    if law.pairing is None:
        model = law.model.expecting(X, law.noise_of(X, counts))
    else:
        own, deviation, tie = _paired_noise(law, X, counts, seed_group)
        among = law.pairing.correlation(law.encoding.distance(X, X))
        among = among * deviation[:, :, None] * deviation[:, None]
        if seed_group is not None:
            tie = tie * (seed_group.pending == 0)[:, None]
            among = among * (seed_group.pending[:, None] == seed_group.pending)
        model = law.model.expecting(X, own.T, torch.cat([tie, among], 2))
    return replace(law, fit=replace(law.fit, model=model))


def knowing(law: Law, X: Tensor) -> Law:
    """As if the truth at X were known to be as predicted."""
    model = law.model.expecting(X, torch.zeros_like(X[:, :1] * law.fit.nugget))
    return replace(law, fit=replace(law.fit, model=model))
