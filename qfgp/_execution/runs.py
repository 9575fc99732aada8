"""Simulators that make one run at a time. Imports no torch."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from typing import Any, NamedTuple

import numpy as np

from qfgp._base.errors import InputError
from qfgp._base.types import Numbers, Value
from qfgp._children.forks import children_end_here
from qfgp._draws.calls import (
    UNNAMED,
    Draws,
    Returned,
    UnfitDraws,
    as_given,
    by_name,
    call_draws,
    settled,
)
from qfgp._draws.given import Series, one_run
from qfgp._draws.paths import Paths, mismatch, together
from qfgp._execution.call import Outcome, failure
from qfgp._execution.command import Command
from qfgp._spaces.inputs import Input, params_of

OneRun = Callable[..., Numbers | Series | Mapping[str, Numbers | Series | None] | None]
"""A function of the inputs and `seed`, by name. None stands for a lost run."""


def run_seeds(seed: int, n: int) -> list[int]:
    """The seeds of a call's runs, in [0, 2**31). The j-th does not depend on `n`."""
    return (np.random.SeedSequence(seed).generate_state(n) % 2**31).tolist()


class Share(NamedTuple):
    """Some runs of a call: their seeds, and how many runs the whole call may lose."""

    seeds: Sequence[int]
    spare: int


@dataclass(frozen=True)
class PerRun:
    """What `per_run` returns."""

    function: OneRun | Command

    def __call__(self, params: Mapping[str, Value], n: int, seed: int) -> Returned:
        """The draws of the n runs that a study would make for a trial's `params` and `seed`."""
        if not isinstance(params, Mapping):
            raise InputError(
                f"params is {params!r:.60}; expected a dict of the inputs, such as trial.params."
            )
        draws = settled(joined([(self.run(params, own), 1) for own in run_seeds(seed, n)]))
        for name, own in draws.items():
            if isinstance(own, Paths) and own.fault:
                raise mismatch(name, own.fault)
        return as_given(draws)

    def run(self, params: Mapping[str, Value], seed: int) -> Draws:
        """One run's outputs; none if it returned None."""
        if isinstance(self.function, Command):
            return call_draws(self.function._once(params, seed), 1)
        with children_end_here():
            value = self.function(**params, seed=seed)
        if value is None:
            return {}
        named = {k: math.nan if v is None else one_run(v, k) for k, v in by_name(value).items()}
        try:
            return call_draws(named.get(UNNAMED, named), 1)
        except UnfitDraws:
            raise
        except InputError:
            raise InputError(
                f"One run returned {value!r:.80}; expected one number, a vector, or a dict with "
                "one of those for each output. Leave text out, and give a table column by column."
            ) from None

    def check(self, inputs: Sequence[Input]) -> None:
        """Refuse a function that cannot be given these inputs and a seed."""
        names = [one.name for one in inputs]
        if "seed" in names:
            raise InputError("An input is named 'seed', but per_run passes the seed so. Rename it.")
        if isinstance(self.function, Command):
            if sorted(self.function.names) != sorted(names):
                raise InputError(
                    f"The command has the inputs {list(self.function.names)}; expected the "
                    f"space's, {names}."
                )
            return
        try:
            signature = inspect.signature(self.function)
        except (TypeError, ValueError):  # compiled functions may not have one
            return
        try:
            signature.bind(**dict.fromkeys([*names, "seed"]))
        except TypeError as error:
            odd = next((name for name in names if name not in signature.parameters), "")
            near = get_close_matches(odd, signature.parameters.keys() - set(names), 1)
            hint = f" Is {near[0]!r} meant to be {odd!r}?" if near else ""
            raise InputError(
                f"The function takes {signature}, but per_run passes {', '.join(names)} and seed "
                f"by name: {error}.{hint} "
                "Give its arguments the inputs' names."
            ) from None


def per_run(function: OneRun | Command) -> PerRun:
    """A simulator from a function that makes one run.

    Args:
        function: Takes each input by name, as an int, float, str or bool, and `seed`. It returns
            one number, or a dict with a number for each output. A vector, a pandas series or a
            `Series` in place of a number is a series. It may also be a `Command`, which is then
            started once for each run.

    Returns:
        A simulator for `optimize` and `Study.run`, which choose the runs' number and their seeds.
        Some inputs get the same seeds, so that they differ by less luck.

    Examples:
        >>> import random, qfgp
        >>> def profit(order, seed):
        ...     return 3 * min(order, random.Random(seed).gauss(50, 10)) - order
        >>> qfgp.per_run(profit)({"order": 10}, 3, seed=0).tolist()
        [20.0, 20.0, 20.0]
    """
    if isinstance(function, PerRun):
        return function
    if not callable(function):
        raise InputError(
            f"per_run was given {function!r:.60}; expected a function of the inputs and a seed."
        )
    return PerRun(function)


@dataclass(frozen=True)
class Runs:
    """A `PerRun` for a study's inputs, as a worker calls it: with a `Share` in the seed's place."""

    simulator: PerRun
    inputs: tuple[Input, ...]

    @property
    def func(self) -> Callable[..., Any]:
        return getattr(self.simulator.function, "func", self.simulator.function)

    def __call__(self, x: np.ndarray, n: int, share: Share) -> Outcome:
        params, runs, faults = params_of(self.inputs, x), [], []
        for seed in share.seeds:
            try:
                runs.append((self.simulator.run(params, seed), 1))
            except (Exception, SystemExit) as error:
                fault = failure(error, lost=getattr(error, "interrupted", False) is True)
                faults.append(replace(fault, reason=f"{fault.reason} (the run with seed={seed})"))
                if fault.lost or fault.machine:
                    return faults[-1]
                if len(faults) > share.spare:  # the call has failed, but keeps the runs it made
                    made = joined([*runs, ({}, len(share.seeds) - len(runs))])
                    stop = ". The call stopped there." if made else ""
                    return replace(faults[-1], reason=f"{faults[-1].reason}{stop}", draws=made)
                runs.append(({}, 1))
        return replace(faults[0] if faults else Outcome(), draws=joined(runs))


def joined(parts: Sequence[tuple[Draws, int]]) -> Draws:
    """The draws of consecutive parts, each of so many runs; NaN where a part lacks an output."""
    names = list(dict.fromkeys(name for draws, _ in parts for name in draws))
    if UNNAMED in names and len(names) > 1:
        raise InputError(
            "Some runs returned one number and others a dict; expected the same outputs from all."
        )

    def own(draws: Draws, count: int, name: str) -> Any:
        return draws[name] if len(draws.get(name, ())) else np.full(count, np.nan)

    return {name: together([own(*part, name) for part in parts]) for name in names}
