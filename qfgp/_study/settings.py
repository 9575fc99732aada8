"""From a study's arguments to checked `Settings`."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch

from qfgp._base.errors import InputError, check_choice, warn
from qfgp._emulator.methods import METHODS
from qfgp._goals.goal import Goal
from qfgp._gp.stock import Kernel, check_width
from qfgp._results.result import Choice, Result, basis_of, point_of
from qfgp._search.budget import FEWEST_STRATA, SMALLEST, planned
from qfgp._search.settings import ADAPTIVE, Options, Settings
from qfgp._spaces.domain import Domain
from qfgp._spaces.inputs import describe, params_of
from qfgp._spaces.points import read_points
from qfgp._spaces.space import domain_of
from qfgp._storage.records import MOST_DRAWS
from qfgp._tensors.arrays import as_count

_REPLICATIONS = 1000
_DESIGN_SHARE = 0.25  # of the budget: the most that a design of the smallest calls may take
_CATEGORIES_SHARE = 0.5  # the same for a design that has every category


def make_settings(
    space: Any,
    objective: Any,
    *,
    direction: Any = "maximize",
    method: str = "auto",
    n_initial: int | None = None,
    replications: int | str | None = None,
    max_draws: int | None = None,
    seed: int = 0,
    constraints: Any = (),
    options: Options | None = None,
    start: Any = (),
    per_run: bool = False,
) -> Settings:
    """Check `Study`'s arguments, and fill in the sizes left out, for a `per_run` or not."""
    space = domain_of(space)
    check_choice("method", method, METHODS)
    options = as_options(options)
    replications = as_replications(replications, METHODS[method].fewest_draws)
    sizes = {"n_initial": n_initial, "replications": replications}
    sizes["common_seeds"] = options.common_seeds
    starts = read_starts(space, start)
    usual = int(min(max(10, 5 * len(space.all_inputs)), space.settings_count))
    settings = Settings(
        space=space,
        goal=Goal.create(objective, direction, constraints),
        method=METHODS[method],
        n_initial=max(
            usual if n_initial is None else as_count("n_initial", n_initial, 0), len(starts)
        ),
        replications=replications or _REPLICATIONS,
        max_draws=None if max_draws is None else as_count("max_draws", max_draws),
        seed=as_count("seed", seed, 0),
        options=options,
        start=starts,
        left_out=frozenset(name for name, value in sizes.items() if value is None),
    )
    return sized(settings, per_run)


def as_options(options: Any) -> Options:
    if not isinstance(options, Options | None):
        raise InputError(f"options is {options!r}; expected qfgp.Options(...).")
    return options or Options()


def as_replications(replications: Any, fewest: int) -> int | str | None:
    if isinstance(replications, str):
        check_choice("replications", replications, [ADAPTIVE])
        return replications
    return None if replications is None else as_count("replications", replications, fewest)


def sized(settings: Settings, per_run: bool) -> Settings:
    """The settings, checked, with calls sized to `max_draws` where that was left to the study.

    It is for a `per_run` simulator, and for any other if the usual size does not fit. The former
    also gets common seeds, unless the options say otherwise.
    """
    total, cost = settings.max_draws, settings.options.call_cost
    options = settings.options
    if per_run and options.common_seeds is None and settings.repeats:
        settings = replace(settings, options=replace(options, common_seeds=True))
    if "replications" in settings.left_out and per_run and total is None:
        raise InputError(
            "A per_run simulator needs a budget. Give max_draws=, the number of runs to make."
        )
    if "replications" in settings.left_out and total is not None:
        affordable = int(_DESIGN_SHARE * total / (SMALLEST + cost))  # as the design's size
        cramped = total < max(settings.n_initial, 2) * (_REPLICATIONS + cost)
        if per_run and "n_initial" in settings.left_out:
            fewest = max(settings.method.fewest_inputs(settings.inputs), len(settings.start), 4)
            most = min(max(affordable, fewest), max(2 * len(settings.inputs) + 10, fewest))
            settings = replace(settings, n_initial=min(settings.n_initial, most))
        # Named alternatives and environments are compared by many calls of few draws.
        many = settings.space.named or bool(settings.space.environment.names)
        if per_run or (
            (cramped or (many and settings.repeats)) and affordable >= settings.n_initial
        ):
            equal = max(int(total / (settings.n_initial + planned(settings)) - cost), SMALLEST)
            equal = min(equal, MOST_DRAWS // settings.fewest_outputs)
            settings = replace(settings, replications=ADAPTIVE if settings.repeats else equal)
    if "n_initial" in settings.left_out and total is not None:
        settings = _with_every_category(settings, total)
    check_together(settings)
    return settings


def _with_every_category(settings: Settings, total: int) -> Settings:
    """With a design that has every named alternative, or else every category, if that is cheap."""
    space, size = settings.space, settings.replications
    price = (size if isinstance(size, int) else SMALLEST) + settings.options.call_cost
    for count in (space.size if space.named else 0, max(len(one.codes) for one in space.inputs)):
        if count and count * price <= _CATEGORIES_SHARE * total and count <= settings.most_inputs:
            return replace(settings, n_initial=max(settings.n_initial, count))
    return settings


def check_request(
    settings: Settings, result: Result, max_draws: Any, inputs: Any
) -> tuple[int, tuple[tuple[float, ...], ...]]:
    """The draws and the inputs that `Study.confirm` was given."""
    if basis_of(result).figures.runs.ignores_seed:
        raise InputError(
            "The simulator gave the same draws for another seed, so running it again tells nothing."
        )
    points = read_starts(settings.space, _plans(inputs), "inputs")
    advised = [result.at(x).more_runs for x in points] if points and max_draws is None else []
    advice = max(one or 0 for one in advised) * len(points) if advised else result.more_runs
    if max_draws is None and not advice:
        raise InputError("confirm needs max_draws=, the number of runs to make.")
    draws = as_count("max_draws", advice if max_draws is None else max_draws)
    size = settings.replications if isinstance(settings.replications, int) else SMALLEST
    price, calls = size + settings.options.call_cost, "one call"
    if settings.space.environment.names:
        price, calls = FEWEST_STRATA * (1 + settings.options.call_cost), "a sample of environments"
    if draws < (least := max(len(points), 1) * price):
        calls += f" at each of the {len(points)} inputs" if points[1:] else ""
        raise InputError(f"max_draws is {draws:,}, but {calls} takes {least:,.0f}. Raise it.")
    return draws, points


def _plans(inputs: Any) -> Any:
    """Points, with each result or choice among them as its input."""
    listed = inputs if isinstance(inputs, list | tuple) else [inputs]
    if not any(isinstance(one, Result | Choice) for one in listed):
        return inputs
    return [point_of(one) for one in listed]


def read_starts(space: Domain, start: Any, name: str = "start") -> tuple[tuple[float, ...], ...]:
    if start is None or (isinstance(start, list | tuple) and not start):
        return ()
    try:
        X = read_points([start] if isinstance(start, Mapping) else start, space.inputs)
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
    return tuple(dict.fromkeys(map(tuple, (space.snap(X)[0] + 0.0).tolist())))


def check_starts(settings: Settings) -> None:
    """Warn of a start that cannot be the answer."""
    space = settings.space
    for x in settings.start:
        point = torch.tensor([x], dtype=torch.float64)
        if not space.snap(point)[1]:
            broken = space.limits.broken(point)[0].nonzero()[:, 0].tolist()
            why = f"breaks {space.limits.sources[broken[0]]!r}" if broken else "is not in the space"
            then = ", and the answer is compared with it, but it cannot be the answer."
            then = then if settings.searches else " all the same."
            warn(f"The start {describe(params_of(space.inputs, x))} {why}. It is run{then}")


def check_batch(settings: Settings, size: int, n_iterations: int | None = None) -> None:
    """Refuse to plan more trials at once than a study holds, unless it would end sooner."""
    left: float = math.inf if n_iterations is None else settings.n_initial + n_iterations
    if settings.max_draws is not None:
        fixed = settings.replications
        calls = settings.n_initial + planned(settings)
        left = min(left, settings.max_draws // fixed if isinstance(fixed, int) else calls)
    if not settings.method.replicates:
        left = min(left, settings.space.size or math.inf)
    if min(size, left) > settings.most_inputs:
        raise InputError(
            f"{size:,} trials were asked for at once, but a study holds at most "
            f"{settings.most_inputs:,} distinct inputs. Ask for as many as can run together."
        )


def check_together(settings: Settings) -> None:
    """Refuse settings that contradict each other."""
    space, method, options = settings.space, settings.method, settings.options
    adaptive = settings.replications == ADAPTIVE
    if adaptive and settings.max_draws is None:
        raise InputError("replications='adaptive' needs max_draws=, the draws to share out.")
    if options.shared_seed and options.common_seeds is False:
        raise InputError("options has shared_seed=True but common_seeds=False. Leave one out.")
    if options.common_seeds and not method.replicates:
        raise InputError(
            "method='paper' takes each input's draws as exact, so it needs one seed for all or for "
            "each. Use shared_seed=True in place of common_seeds, or method='auto'."
        )
    if (adaptive or not settings.linear) and not method.replicates:
        raise InputError(
            "method='paper' has one objective, a fixed number of replications and no "
            "environment. Use method='auto'."
        )
    runs = space.settings_count
    if runs < (fewest := method.fewest_inputs(settings.inputs)):
        raise InputError(
            f"space has too few points: {runs}; method={method.name!r} needs {fewest}. "
            "Give its inputs more values."
        )
    if min(settings.n_initial, runs) > settings.most_inputs:
        raise InputError(
            f"n_initial is {settings.n_initial:,}, but a study with method={method.name!r} holds "
            f"at most {settings.most_inputs:,} distinct inputs. Lower it, or make the runs "
            "yourself and give them to QuantileEmulator.fit."
        )
    least = settings.replications if isinstance(settings.replications, int) else SMALLEST
    if least * settings.fewest_outputs > MOST_DRAWS:
        raise InputError(
            f"replications is {least:,}, but one call can store at most "
            f"{MOST_DRAWS // settings.fewest_outputs:,} draws of each output. Use fewer; a study "
            "pools the calls that it makes at one input."
        )
    needed = max(settings.n_initial, 2) * (least + options.call_cost)
    if settings.max_draws is not None and settings.max_draws < needed:
        raise InputError(
            f"max_draws is {settings.max_draws:,}, but the initial design alone needs "
            f"{needed:,.0f}. Raise it, or lower n_initial or replications."
        )
    asked = set(settings.goal.outputs)
    if None in asked and len(asked) > 2:
        raise InputError(
            f"The goal is about the outputs {sorted(asked - {None}, key=str)}, but one "
            "objective or constraint does not say which it means. Give it of=."
        )
    if isinstance(options.kernel, Kernel):
        check_width(options.kernel, space.corners)
