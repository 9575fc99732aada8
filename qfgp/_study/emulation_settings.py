"""From the arguments of an emulation to checked `Settings`."""

from dataclasses import replace
from typing import Any

from qfgp._base.errors import InputError
from qfgp._emulation.budget import design_calls
from qfgp._emulator.methods import METHODS
from qfgp._goals.goal import Goal, as_constraints
from qfgp._gp.fit import EXACT
from qfgp._search.settings import ADAPTIVE, EMULATE, Options, Settings
from qfgp._spaces.space import domain_of
from qfgp._study.settings import as_options, as_replications, check_together, read_starts
from qfgp._tensors.arrays import as_count, as_probability

_SEARCH_ONLY = {
    "tolerance": "Give accuracy in its place.",
    "patience": "Give accuracy in its place.",
    "shared_seed": "With one seed, all calls would tell no more of the noise than one does.",
}


def emulation_settings(
    space: Any,
    *,
    max_draws: Any = None,
    boundary: Any = (),
    accuracy: Any = None,
    start: Any = (),
    n_initial: int | None = None,
    replications: int | str | None = None,
    seed: int = 0,
    options: Options | None = None,
) -> Settings:
    """Check the arguments of `Study.emulating`, and fill in the sizes that were left out."""
    space, options = domain_of(space), as_options(options)
    if max_draws is None:
        raise InputError("An emulation needs a budget. Give max_draws=, the most runs to make.")
    for name, advice in _SEARCH_ONLY.items():
        if getattr(options, name):
            raise InputError(
                f"options has {name}, which is for a search and not for an emulation. {advice}"
            )
    sizes = {"n_initial": n_initial, "replications": as_replications(replications, 1)}
    if space.environment.names and sizes["replications"] not in (None, ADAPTIVE, 1):
        raise InputError(
            f"replications is {replications}, but an emulation gives each run its own state of the "
            "environment, so each call has one draw. Leave replications out."
        )
    settings = Settings(
        space=space,
        goal=Goal((), (), as_constraints("boundary", boundary)),
        method=METHODS["auto"],
        n_initial=0,
        replications=1 if space.environment.names else sizes["replications"] or ADAPTIVE,
        max_draws=as_count("max_draws", max_draws),
        seed=as_count("seed", seed, 0),
        options=options,
        start=read_starts(space, start),
        left_out=frozenset(
            k for k, own in (sizes | {"common_seeds": options.common_seeds}).items() if own is None
        ),
        purpose=EMULATE,
        accuracy=None if accuracy is None else as_probability("accuracy", accuracy),
    )
    calls = design_calls(settings) if n_initial is None else as_count("n_initial", n_initial, 0)
    settings = replace(settings, n_initial=max(calls, len(settings.start)))
    if options.common_seeds is None:
        settings = replace(
            settings, options=replace(options, common_seeds=settings.n_initial <= EXACT)
        )
    check_together(settings)
    return settings
