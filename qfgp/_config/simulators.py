"""The simulator that a config file names."""

import dataclasses
import inspect
import sys
import traceback
from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module, invalidate_caches
from pathlib import Path
from typing import Any

from qfgp import simulators
from qfgp._base.errors import InputError, suggestion
from qfgp._config.file import TABLE, Config, checked, explained, is_config, one_of
from qfgp._execution.runs import per_run
from qfgp._spaces.inputs import Input

_ONLY_FOR = {
    "output": "command",
    "folder": "command",
    "table": "command",
    "parameters": "builtin or function",
}


def built_in(file: Config) -> Any:
    """The built-in simulator with its parameters, or None if the file names none."""
    table = file.content.get("simulator", {})
    if "builtin" not in table:
        return None
    simulator: Any = simulators.built_in(table["builtin"])
    if not (parameters := dict(table.get("parameters", {}))):
        return simulator
    if not isinstance(simulator, simulators.Maintenance):
        raise InputError(f"The built-in simulator {table['builtin']!r} takes no parameters.")
    checked(parameters, {**fields_of(simulator), "costs": TABLE}, "[simulator.parameters]")
    costs = parameters.get("costs", {})
    checked(costs, fields_of(simulator.costs), "[simulator.parameters.costs]")
    parameters["costs"] = dataclasses.replace(simulator.costs, **costs)
    return dataclasses.replace(simulator, **parameters)


def fields_of(settings: Any) -> dict[str, tuple[type, ...]]:
    """The keys of a dataclass that checks its own values."""
    return {field.name: () for field in dataclasses.fields(settings)}


def build_simulator(file: Config, inputs: Sequence[Input]) -> Any:
    """The simulator of these inputs. The current folder must be the config file's."""
    table = file.content.get("simulator", {})
    kind = one_of(table, ("builtin", "function", "command"), "[simulator]")
    for key, kinds in _ONLY_FOR.items():
        if key in table and kind not in kinds:
            raise InputError(f"{key} in [simulator] goes with {kinds}, not with {kind}. Delete it.")
    if kind == "builtin":
        return _built_in_for(file, inputs)
    names = [one.name for one in inputs]
    simulator: Callable[..., Any]
    if kind == "command":
        simulator = simulators.Command(
            table["command"],
            names,
            integer=[_is_whole(one) for one in inputs],
            output=table.get("output"),
            timeout=file.content.get("timeout"),
            folder=table.get("folder"),
            table=table.get("table"),
        )
    else:
        simulator = load_function(file, "function", table["function"])
        if parameters := table.get("parameters"):
            _check_parameters(simulator, parameters, [*names, "seed"] if file.per_run else None)
            simulator = partial(simulator, **parameters)
    return per_run(simulator) if file.per_run else simulator


def _is_whole(one: Input) -> bool:
    """Whether a program is given this input's numbers as integers."""
    return not any(isinstance(label, float) for label in one.labels) if one.labels else one.whole


def _built_in_for(file: Config, inputs: Sequence[Input]) -> Any:
    table, names = file.content["simulator"], [one.name for one in inputs]
    if file.per_run:
        raise InputError("per_run in [simulator] goes with function or command. Delete it.")
    for one in (one for one in inputs if one.labels):
        raise InputError(f"{one.name} has categories, but built-in simulators take only numbers.")
    simulator = built_in(file)
    if sorted(names) != sorted(simulator.inputs):
        raise InputError(
            f"The built-in simulator {table['builtin']!r} has the inputs "
            f"{', '.join(simulator.inputs)}, but the space has {', '.join(names)}. "
            "Use its names, or leave the space out."
        )
    return partial(_reordered, simulator, [names.index(name) for name in simulator.inputs])


def load_function(file: Config, key: str, reference: str) -> Callable[..., Any]:
    """Import "module:function" or "path/file.py:function", from the config file's folder first."""
    source, _, name = reference.rpartition(":")
    if not source or not name:
        raise InputError(f"{key} is {reference!r}; expected 'module:function' or 'file.py:name'.")
    path = file.locate(source if source.endswith(".py") else f"{source}.py")
    module_name = path.stem if source.endswith(".py") else source
    if source.endswith(".py") and not path.is_file():
        raise InputError(f"{key} is {reference!r}, but there is no file {path}.")
    if str(path.parent) not in sys.path:
        sys.path.insert(0, str(path.parent))  # and stays, for workers and for imports made later
    invalidate_caches()
    try:
        module = import_module(module_name)
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        own = [frame for frame in frames if frame.filename.startswith(str(path.parent))]
        at = f" ({own[-1].filename}, line {own[-1].lineno})" if own else ""
        hint = suggestion(module_name, (p.stem for p in path.parent.glob("*.py")))
        raise InputError(
            f"{key} is {reference!r}, but importing {module_name!r} failed with "
            f"{type(error).__name__}: {error}{at}.{'' if path.exists() else hint}"
        ) from error
    origin = getattr(module, "__file__", None)
    if path.is_file() and (origin is None or Path(origin).resolve() != path.resolve()):
        raise InputError(f"{path} has the name of another module, {module_name!r}. Rename it.")
    function = getattr(module, name, None)
    if not callable(function):
        raise InputError(
            f"{key} is {reference!r}, but {module_name!r} has no function {name!r}."
            + suggestion(name, (own for own in dir(module) if callable(getattr(module, own))))
        )
    return function


def _check_parameters(
    function: Callable[..., Any], parameters: dict[str, Any], passed: list[str] | None
) -> None:
    """`passed` are the names that a function of one run is given; any other takes x, n and seed."""
    for name in parameters.keys() & set(passed or ()):
        raise InputError(f"The study chooses {name}. Delete it from [simulator.parameters].")
    try:
        own = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # compiled functions may not have one
        return
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in own):
        free = own[3:] if passed is None else [one for one in own if one.name not in passed]
        checked(parameters, {one.name: () for one in free}, "[simulator.parameters]")


def _reordered(simulator: Any, order: list[int], x: Any, n: int, seed: int) -> Any:
    return simulator(x[order], n, seed)


def where_of_priors(path: Path) -> Any:
    """A config file's `where`, if it is part of a prior, without which there is no posterior."""
    file = Config.read(path) if is_config(path) else None
    if file is None or not file.calibrates or "where" not in file.content:
        return None
    with explained(path):
        return load_function(file, "where", file.content["where"])
