"""The space that a config file declares."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import qfgp
from qfgp._config.axes import axis, law
from qfgp._config.file import Config, one_of, require
from qfgp._config.simulators import load_function
from qfgp._errors import InputError
from qfgp._tables.options import Reading, as_keys
from qfgp._tables.runs import read_points

_SPACES = ("grid", "box", "candidates")


def build_space(file: Config, own_inputs: dict[str, Any] | None) -> Any:
    """The declared space, or else the one that a built-in simulator comes with."""
    content = file.content
    environment = {name: law(name, value) for name, value in content.get("environment", {}).items()}
    shared = {"environment": environment or None, "subject_to": content.get("subject_to", ())}
    where = load_function(file, "where", content["where"]) if "where" in content else None
    if own_inputs is not None and not any(kind in content for kind in _SPACES):
        axes = {name: own for name, own in own_inputs.items() if name not in environment}
        kind = "box" if any(isinstance(own, tuple) for own in axes.values()) else "grid"
    elif (kind := one_of(content, _SPACES, "The study")) == "candidates":
        table = content[kind]
        if where is not None:
            raise InputError("where does not apply to [candidates]. Delete those rows instead.")
        require(table, "[candidates]", "file")
        inputs = [str(name) for name in table["inputs"]] if "inputs" in table else None
        categories = [str(name) for name in table.get("categories", ())]
        with reading(file, table, "[candidates]") as (paths, how):
            points = read_points(paths, inputs, how, categories=categories)
        X = points.frame() if points.labels else points.X
        return qfgp.Candidates(X, names=points.names, **shared)
    else:
        axes = {name: axis(kind, name, value) for name, value in content[kind].items()}
    space = qfgp.Box if kind == "box" else qfgp.Grid
    return space(axes, where=where, **shared)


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
