"""Plans as the command line writes them: name=value, with commas between."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

from qfgp._base.errors import InputError, suggestion
from qfgp._base.types import Value
from qfgp._spaces.inputs import Input

if TYPE_CHECKING:
    from qfgp._results.result import Result


def read_plan(option: str, text: str, inputs: Sequence[Input]) -> dict[str, Value]:
    """A value for every input. A comma parts two inputs only where a name and = follow it."""
    known = {one.name: one for one in inputs}
    example = ",".join(f"{name}=..." for name in known)
    follows = "|".join([*map(re.escape, known), r"[^\W\d]\w*"])
    plan: dict[str, Value] = {}
    for part in re.split(rf",\s*(?=(?:{follows})\s*=)", text):
        name, equals, word = (one.strip() for one in part.partition("="))
        if not equals or name not in known:
            raise InputError(
                f"{option} has {part.strip()!r:.60}; expected {example}.{suggestion(name, known)}"
            )
        if name in plan:
            raise InputError(f"{option} gives {name} twice; expected {example}.")
        plan[name] = _value(option, known[name], word)
    if missing := [name for name in known if name not in plan]:
        raise InputError(f"{option} leaves out {', '.join(missing)}; expected {example}.")
    return plan


def _value(option: str, one: Input, word: str) -> Value:
    for label in one.labels:
        if word == str(label) or (isinstance(label, bool) and word == str(label).lower()):
            return label
    try:
        return one.value(one.code(word)) if one.labels else float(word)
    except ValueError as error:
        reason = error if one.labels else f"{one.name} is {word!r:.60}; expected a number."
        raise InputError(f"{option}: {reason}") from None


def about(result: "Result", option: str, text: str | None) -> "Result":
    """The result at the plan that an option names, if it does."""
    from qfgp._results.result import settings_of

    if text is None:
        return result
    return result.at(read_plan(option, text, settings_of(result).space.inputs))
