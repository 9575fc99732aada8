"""The space that a config file declares."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import qfgp
from qfgp._base.errors import InputError, check_choice
from qfgp._config.axes import axis, law
from qfgp._config.file import (
    LIST,
    POINTS,
    TEXT,
    Config,
    checked,
    explained,
    one_of,
    require,
    storage_of,
)
from qfgp._config.simulators import load_function, where_of_priors
from qfgp._tables.options import Reading, as_keys
from qfgp._tables.runs import Points, read_points

SPACES = ("grid", "box", "candidates")


def build_space(file: Config, own_inputs: dict[str, Any] | None) -> Any:
    """The declared space, or else the one that a built-in simulator comes with."""
    content = file.content
    environment = dict(_law(file, *pair) for pair in content.get("environment", {}).items())
    uncertain = {name for key in environment for name in (key if isinstance(key, tuple) else [key])}
    shared = {"environment": environment or None, "subject_to": content.get("subject_to", ())}
    where = load_function(file, "where", content["where"]) if "where" in content else None
    if own_inputs is not None and not any(kind in content for kind in SPACES):
        axes = {name: own for name, own in own_inputs.items() if name not in uncertain}
        kind = "box" if any(isinstance(own, tuple) for own in axes.values()) else "grid"
    elif (kind := one_of(content, SPACES, "The study")) == "candidates":
        table = content[kind]
        if where is not None:
            raise InputError("where does not apply to [candidates]. Delete those rows instead.")
        points = _points(file, table, "[candidates]")
        X = points.frame() if points.labels else points.X
        return qfgp.Candidates(X, names=points.names, **shared)
    else:
        axes = {name: axis(kind, name, value) for name, value in content[kind].items()}
    space = qfgp.Box if kind == "box" else qfgp.Grid
    return space(axes, where=where, **shared)


def _law(file: Config, name: str, value: Any) -> tuple[Any, Any]:
    """One input of the environment with its law, or several with a table of their samples."""
    if isinstance(value, dict) and "study" in value:
        return _posterior(file, value, f"[environment] {name}")
    if not (isinstance(value, dict) and "file" in value):
        return name, law(name, value)
    checked(value, POINTS, place := f"[environment] {name}")
    points = _points(file, value, place)
    return tuple(points.names), points.frame()


def _posterior(file: Config, table: dict[str, Any], place: str) -> tuple[Any, Any]:
    """The inputs of a finished calibration, or some of them, with samples of their posterior."""
    from qfgp._results.calibration import posterior_of, warn_unexplained

    checked(table, {"study": TEXT, "inputs": LIST}, place)
    with explained(place):
        path = file.locate(table["study"])
        fit = qfgp.Study.open(
            storage_of(path), where=where_of_priors(path), read_only=True
        ).result()
        if not isinstance(fit, qfgp.Calibration) or not fit.stopped:
            raise InputError(f"{table['study']} is no finished calibration. Run one first.")
        for name in (names := table.get("inputs", fit.names)):
            check_choice("inputs", name, fit.names)
    warn_unexplained(fit)
    inputs = posterior_of(fit).space.inputs
    kinds = {one.name: "category" for one in inputs if one.labels}
    return tuple(names), fit.to_frame().astype(kinds)


def _points(file: Config, table: dict[str, Any], place: str) -> Points:
    require(table, place, "file")
    inputs = [str(name) for name in table["inputs"]] if "inputs" in table else None
    categories = [str(name) for name in table.get("categories", ())]
    with reading(file, table, place) as (paths, how):
        return read_points(paths, inputs, how, categories=categories)


@contextmanager
def reading(
    file: Config, table: dict[str, Any], place: str
) -> Iterator[tuple[list[Path], Reading]]:
    """The files that a TOML table names, and how to read them, where the options are keys."""
    names = table["file"] if isinstance(table["file"], list) else [table["file"]]
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"file in {place} is {names!r:.60}; expected names in quotes.")
    with as_keys(place):
        how = Reading.of(table)
        joins = tuple(str(file.locate(name)) for name in how.join)
        yield [file.locate(name) for name in names], replace(how, join=joins)
