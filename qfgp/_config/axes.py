"""One input of a config file: its values, its limits or its distribution."""

import math
from decimal import Decimal
from typing import Any

import qfgp
from qfgp._base.errors import InputError, suggestion, warn
from qfgp._config.file import (
    FLAG,
    LIST,
    NUMBER,
    TEXT,
    WHOLE,
    checked,
    explained,
    misplaced,
    require,
)
from qfgp._spaces.inputs import own_numbers

_MOST_VALUES = 10**6  # on one axis with a fractional step
_CONTINUOUS = ("box", "priors")  # where two ends stand for every number between them
_RANGE = {"from": NUMBER, "to": NUMBER, "step": NUMBER, "log": FLAG, "count": WHOLE}


def _numbers(value: Any) -> bool:
    return isinstance(value, list) and all(type(item) in NUMBER for item in value)


def _labels(value: Any) -> bool:
    """Whether a list is all text, or all true and false."""
    return isinstance(value, list) and set(map(type, value)) in ({str}, {bool})


def axis(kind: str, name: str, value: Any) -> Any:
    """A list of values, a range of integers, a pair of limits, a `Log` or a `Categorical`."""
    place = f"[{kind}] {name}"
    if name == "subject_to" and not (_numbers(value) or isinstance(value, dict)):
        raise InputError(f"subject_to is under [{kind}].{misplaced(name, place)}")
    if not isinstance(value, dict):
        return _listed(kind, place, value, misplaced(name, place))
    checked(value, _RANGE | {"categories": LIST}, place)
    if "categories" not in value:
        return _range(kind, place, value)
    checked(value, {"categories": LIST}, place)
    _check_labels(place, value["categories"])
    with explained(place):
        return qfgp.Categorical(value["categories"])


def _listed(kind: str, place: str, value: Any, hint: str) -> Any:
    if _numbers(value) and (kind != "box" or len(value) == 2):
        _check_finite(place, value)
        ends = kind in _CONTINUOUS and len(value) == 2
        if ends and all(isinstance(end, int) for end in value) and value[0] < value[1]:
            warn(
                f"{place} is {value}, which means every number from {value[0]} to {value[1]}. For "
                f"whole numbers write {{ from = {value[0]}, to = {value[1]}, step = 1 }}, and for "
                f"a continuous range without this warning {[float(end) for end in value]}."
            )
        return tuple(value) if ends else value
    quoted = _labels(value) and isinstance(value[0], str) and all(own_numbers([v]) for v in value)
    if _labels(value) and not quoted:
        _check_labels(place, value)
        return value
    example = "[0.0, 1.0]" if kind in _CONTINUOUS else "[1, 2, 5]"
    raise InputError(
        f"{place} is {value!r:.60}; expected numbers, as in {example} or "
        '{ from = 1, to = 8, step = 1 }, or categories, as in ["a", "b"], [false, true] or '
        f"{{ categories = [3, 7] }}.{hint}"
    )


def _check_labels(place: str, labels: list[Any]) -> None:
    if any(isinstance(label, str) and not label.strip() for label in labels):
        raise InputError(f"{place} has a blank category, which no table can show. Give it a name.")


def _check_finite(place: str, numbers: list[float]) -> None:
    for number in (number for number in numbers if not math.isfinite(number)):
        raise InputError(
            f"{place} holds {number}, so it has no finite bound. Give the widest range worth "
            "searching; { from = 0.1, to = 100, log = true } spans several factors of ten."
        )


def _range(kind: str, place: str, value: dict[str, Any]) -> Any:
    require(value, place, "from", "to")
    first, last, step = value["from"], value["to"], value.get("step", 1)
    _check_finite(place, [first, last])
    if value.get("log"):
        if "step" in value:
            raise InputError(f"{place} has log and a step. Give count, the number of values.")
        with explained(place):
            return qfgp.Log(first, last, value.get("count"))
    if "count" in value:
        raise InputError(f"count in {place} goes with log = true. Add that, or give a step.")
    if not (math.isfinite(step) and first <= last and step > 0):
        raise InputError(f"{place} is {value}; expected from <= to, and a step above 0.")
    if kind in _CONTINUOUS and "step" not in value:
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


def prior(name: str, value: Any) -> Any:
    """An input's prior: as an input of a box or of the environment, or its one known value."""
    if not isinstance(value, dict | list):
        if (
            misplaced(name, "[priors]").endswith("[table].")
            or type(value) not in NUMBER + TEXT + FLAG
        ):
            raise InputError(f"[priors] {name} is {value!r:.60}.{misplaced(name, '[priors]')}")
        return value
    if isinstance(value, dict) and {"distribution", "values", "probabilities"} & value.keys():
        return law(name, value, "priors")
    found = axis("priors", name, value)
    # As a list, two values in steps would be taken for the ends of a range.
    return set(found) if isinstance(found, list) and _numbers(found) and len(found) == 2 else found


def law(name: str, value: Any, kind: str = "environment") -> Any:
    """An input of the environment."""
    place = f"[{kind}] {name}"
    if isinstance(value, dict) and "distribution" in value:
        return _distribution(place, value)
    if not isinstance(value, dict) or {"from", "to", "categories"} & value.keys():
        found = axis("environment", name, value)
        return list(found) if isinstance(found, range) else found
    checked(value, {"values": LIST, "probabilities": LIST, "distribution": TEXT}, place)
    require(value, place, "values", "probabilities")
    values, weights = value["values"], value["probabilities"]
    if not ((_numbers(values) or _labels(values)) and _numbers(weights)) or not (
        len(set(values)) == len(values) == len(weights)
    ):
        raise InputError(
            f"{place} needs distinct numbers or categories as values, and a probability for each."
        )
    _check_labels(place, values)
    return dict(zip(values, weights, strict=True))


def _distribution(place: str, table: dict[str, Any]) -> Any:
    from scipy import stats

    kinds = stats.rv_continuous | stats.rv_discrete
    known = {name: one for name, one in vars(stats).items() if isinstance(one, kinds)}
    name = str(table["distribution"])
    if name not in known:
        raise InputError(
            f"{place} has the distribution {name!r}; expected one of scipy.stats, such as 'norm' "
            f"or 'weibull_min'.{suggestion(name, known)}"
        )
    family = known[name]
    shapes = (family.shapes or "").replace(",", " ").split()
    keys = [*shapes, "loc", *(["scale"] if isinstance(family, stats.rv_continuous) else [])]
    checked(table, {"distribution": TEXT, **dict.fromkeys(keys, NUMBER)}, place)
    require(table, place, *shapes)
    frozen = family(**{key: table[key] for key in keys if key in table})
    if math.isnan(frozen.median()):
        raise InputError(f"{place} has parameters that scipy.stats.{name} does not allow.")
    return frozen
