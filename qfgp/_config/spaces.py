"""The space that a study file declares."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from typing import Any

import qfgp
from qfgp._config.file import (
    LIST,
    NUMBER,
    TEXT,
    Config,
    checked,
    misplaced,
    one_of,
    require,
)
from qfgp._config.simulators import load_function
from qfgp._errors import InputError, suggestion
from qfgp._tables.runs import read_points
from qfgp._tables.sheet import Format

_SPACES = ("grid", "box", "candidates")
_MOST_VALUES = 10**6  # on one axis with a fractional step


def build_space(file: Config, own_inputs: dict[str, Any] | None) -> Any:
    """The declared space, or else the one that a built-in simulator comes with."""
    content = file.content
    environment = {
        name: _environment(name, value) for name, value in content.get("environment", {}).items()
    }
    where = load_function(file, "where", content["where"]) if "where" in content else None
    if own_inputs is not None and not any(kind in content for kind in _SPACES):
        axes = {name: axis for name, axis in own_inputs.items() if name not in environment}
        kind = "box" if any(isinstance(axis, tuple) for axis in axes.values()) else "grid"
    elif (kind := one_of(content, _SPACES, "The study")) == "candidates":
        table = content[kind]
        if where is not None:
            raise InputError("where does not apply to [candidates]. Delete those rows instead.")
        require(table, "[candidates]", "file")
        inputs = [str(name) for name in table["inputs"]] if "inputs" in table else None
        with reading(table, "[candidates]") as form:
            names, X = read_points(file.locate(table["file"]), inputs, form)
        return qfgp.Candidates(X, names=names, environment=environment or None)
    else:
        axes = {name: _axis(kind, name, value) for name, value in content[kind].items()}
    space = qfgp.Box if kind == "box" else qfgp.Grid
    return space(axes, where=where, environment=environment or None)


@contextmanager
def reading(table: dict[str, Any], place: str) -> Iterator[Format]:
    """How to read the file that a TOML table names, where the reader's options are keys."""
    try:
        yield Format(table.get("decimal"), table.get("encoding"), table.get("sheet"))
    except InputError as error:
        if option := re.search(r"--(inputs|decimal|encoding|sheet)\b", str(error)):
            raise InputError(f"{error} Here that is the key {option[1]} in {place}.") from error
        raise


def _numbers(value: Any) -> bool:
    return isinstance(value, list) and all(type(item) in NUMBER for item in value)


def _axis(kind: str, name: str, value: Any) -> Any:
    """A list of values, a range of integers, or a pair of limits."""
    place = f"[{kind}] {name}"
    if _numbers(value) and (kind != "box" or len(value) == 2):
        return tuple(value) if kind == "box" else value
    if not isinstance(value, dict):
        example = "[0.0, 1.0]" if kind == "box" else "[1, 2, 5]"
        raise InputError(
            f"{place} is {value!r:.60}; expected numbers, as in {example} or "
            f"{{ from = 1, to = 8, step = 1 }}.{misplaced(name, place)}"
        )
    checked(value, dict.fromkeys(("from", "to", "step"), NUMBER), place)
    require(value, place, "from", "to")
    first, last, step = value["from"], value["to"], value.get("step", 1)
    if not (all(map(math.isfinite, (first, last, step))) and first <= last and step > 0):
        raise InputError(f"{place} is {value}; expected from <= to, and a step above 0.")
    if kind == "box" and "step" not in value:
        return first, last
    if all(isinstance(number, int) for number in (first, last, step)):
        return range(first, last + 1, step)
    if kind == "box":
        raise InputError(f"{place} has a step, which in a box is for whole numbers. Use [grid].")
    require(value, place, "step")
    start, end, stride = (Decimal(str(number)) for number in (first, last, step))  # 0.3 stays 0.3
    count = int((end - start) / stride) + 1
    if count > _MOST_VALUES:
        raise InputError(f"{place} has {count:,} values. Take a larger step, or use [box].")
    return [float(start + i * stride) for i in range(count)]


def _environment(name: str, value: Any) -> Any:
    place = f"[environment] {name}"
    if isinstance(value, dict) and "distribution" in value:
        return _distribution(place, value)
    if not isinstance(value, dict) or {"from", "to"} & value.keys():
        return list(_axis("environment", name, value))
    checked(value, {"values": LIST, "probabilities": LIST, "distribution": TEXT}, place)
    require(value, place, "values", "probabilities")
    values, weights = value["values"], value["probabilities"]
    if not (_numbers(values) and _numbers(weights)) or not (
        len(set(values)) == len(values) == len(weights)
    ):
        raise InputError(f"{place} needs distinct numbers as values, and a probability for each.")
    return dict(zip(values, weights, strict=True))


def _distribution(place: str, table: dict[str, Any]) -> Any:
    from scipy import stats

    kinds = stats.rv_continuous | stats.rv_discrete
    known = {name: law for name, law in vars(stats).items() if isinstance(law, kinds)}
    name = str(table["distribution"])
    if name not in known:
        raise InputError(
            f"{place} has the distribution {name!r}; expected one of scipy.stats, such as 'norm' "
            f"or 'weibull_min'.{suggestion(name, known)}"
        )
    law = known[name]
    shapes = (law.shapes or "").replace(",", " ").split()
    keys = [*shapes, "loc", *(["scale"] if isinstance(law, stats.rv_continuous) else [])]
    checked(table, {"distribution": TEXT, **dict.fromkeys(keys, NUMBER)}, place)
    require(table, place, *shapes)
    frozen = law(**{key: table[key] for key in keys if key in table})
    if math.isnan(frozen.median()):
        raise InputError(f"{place} has parameters that scipy.stats.{name} does not allow.")
    return frozen
