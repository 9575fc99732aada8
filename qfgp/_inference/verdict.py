"""All that was checked of a posterior, and the cautions that follow."""

from collections.abc import Iterator
from typing import NamedTuple

import torch

from qfgp._inference import checks
from qfgp._inference.misfit import misfits
from qfgp._inference.posterior import Posterior, exactly

_FEWEST_WITHIN = 20  # runs where the posterior is
_BEYOND = 0.05  # the share of a prior that may lie beyond the runs
_FAILING = 0.7  # of the usual chance that a run works, at the edge of the posterior


class Verdict(NamedTuple):
    """Inputs are given by their positions. The `cautions` begin with the `misfits`."""

    misfits: list[str]
    coverage: checks.Coverage | None
    undetermined: list[int]
    tied: list[tuple[int, int]]
    cautions: list[str]


def _of_runs(posterior: Posterior) -> Iterator[str]:
    """Cautions about where the runs are."""
    X, prior = posterior.runs.X, posterior.prior
    beyond = ((prior < X.amin(0)) | (prior > X.amax(0))).double().mean(0).tolist()
    for one, share in zip(posterior.space.inputs, beyond, strict=True):
        if share > _BEYOND + 10 / len(X):
            yield (
                f"{share:.0%} of the prior of {one.name} lies beyond the runs, where the emulator "
                "only extrapolates. Make runs there, or narrow that prior."
            )
    if (count := checks.runs_within(posterior)) < _FEWEST_WITHIN:
        yield (
            f"The posterior has {count} of the runs near it, so its shape rests on runs that lie "
            "elsewhere. Calibrate with more runs. If the simulator has no noise, state the "
            "measurement_error of the data."
        )
    V, fits = posterior.target.coordinates(posterior.points), posterior.target.fits
    chance = torch.stack([one.chance_of_working(V) for one in fits]).amin(0).sort().values
    if chance[len(chance) // 100] < _FAILING * chance[len(chance) // 2]:
        yield (
            "Runs fail, or lack an observed value, in a region beside the posterior. That region "
            "was taken not to explain the data, which is wrong if the fault is the program's."
        )


@exactly
def judge(posterior: Posterior) -> Verdict:
    """Make every check."""
    unexplained, coverage = misfits(posterior), checks.coverage(posterior)
    cautions = [*unexplained, *_of_runs(posterior)]
    for j in coverage.short if coverage else ():
        assert coverage is not None
        cautions.append(
            f"On runs that the fit had not seen, the {checks.CONFIDENCE:.0%} intervals of "
            f"{posterior.space.names[j]} held the true value only {coverage.shares[j]:.0%} of the "
            "time, so its posterior may be too narrow. More runs should mend that."
        )
    open_inputs, tied = checks.undetermined(posterior), checks.tied(posterior)
    return Verdict(unexplained, coverage, open_inputs, tied, cautions)
