"""Read a config file, and check its keys and their types. Imports nothing slow."""

import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from qfgp._base.errors import InputError, suggestion
from qfgp._storage.database import is_study_storage
from qfgp._tables.text import read_text

Kinds = Mapping[str, tuple[type, ...]]

TEXT, WHOLE, NUMBER, LIST, TABLE = (str,), (int,), (float, int), (list,), (dict,)
FLAG = (bool,)
_WORDS = {
    str: "text in quotes",
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    list: "a list in square brackets",
    dict: "a table",
}
_SETTINGS: Kinds = {
    "storage": TEXT,
    "method": TEXT,
    "n_initial": WHOLE,
    "n_iterations": WHOLE,
    "replications": WHOLE + TEXT,
    "max_draws": WHOLE,
    "seed": WHOLE,
    "subject_to": LIST + TEXT,
    "where": TEXT,
    "device": TEXT,
    "workers": WHOLE,
    "timeout": NUMBER,
}
_TABLES: Kinds = {
    "grid": TABLE,
    "box": TABLE,
    "candidates": TABLE,
    "environment": TABLE,
    "objective": TABLE + LIST,
    "constraint": TABLE + LIST,
    "emulate": TABLE,
    "boundary": TABLE + LIST,
    "priors": TABLE,
    "observed": TABLE + LIST,
    "start": TABLE + LIST,
    "options": TABLE,
    "simulator": TABLE,
    "earlier_runs": TABLE + LIST,
    "cluster": TABLE,
}
_MEASURE: Kinds = {
    "quantile": NUMBER,
    "mean": FLAG,
    "cvar": NUMBER,
    "tail": TEXT,
    "probability_below": NUMBER,
    "probability_above": NUMBER,
    "of": TEXT,
}
_FILE: Kinds = {
    **dict.fromkeys(["file", "keep", "split", "pivot", "join"], TEXT + LIST),
    **dict.fromkeys(["decimal", "encoding", "sheet"], TEXT),
}
POINTS = {**_FILE, "inputs": LIST, "categories": LIST}
_RUNS: Kinds = {"output": TEXT + LIST, "run": TEXT + LIST, "step": TEXT, "rows": TEXT}
_KEYS: dict[str, Kinds] = {
    "candidates": POINTS,
    "objective": {**_MEASURE, "direction": TEXT},
    "constraint": {**_MEASURE, "at_least": NUMBER, "at_most": NUMBER},
    "boundary": {**_MEASURE, "at_least": NUMBER, "at_most": NUMBER},
    "emulate": {"accuracy": NUMBER},
    "observed": {
        **_FILE,
        "output": TEXT + LIST,
        "step": TEXT,
        "run": TEXT,
        "values": TABLE,
        "measurement_error": NUMBER + TEXT + LIST + TABLE,
    },
    "earlier_runs": {**_FILE, **_RUNS, "study": TEXT},
    "simulator": {
        "builtin": TEXT,
        "function": TEXT,
        "command": LIST,
        "per_run": FLAG,
        "parameters": TABLE,
        "output": TEXT,
        "folder": TEXT,
        "table": TABLE,
    },
}


@dataclass(frozen=True)
class Config:
    """A config file whose fixed keys are known and have the right types."""

    path: Path
    content: dict[str, Any]

    @classmethod
    def read(cls, path: Path) -> "Config":
        """Parse and check the file."""
        if is_study_storage(path):
            raise InputError(f"{path} is a study's storage; expected its config file (.toml).")
        text = read_text(path)
        with explained(path):
            content = checked(_parse(text), {**_SETTINGS, **_TABLES}, "")
            if not content:
                raise InputError(
                    "The file is empty; expected a space, and [objective], [emulate] or [observed]."
                )
            for name, kinds in _KEYS.items():
                for table in _as_list(content.get(name)):
                    checked(table, kinds, f"[{name}]")
        return cls(path.absolute(), content)

    @property
    def folder(self) -> Path:
        """What the paths in the file are relative to."""
        return self.path.parent

    @property
    def storage(self) -> Path:
        """The file that keeps the study: by default, this one's name with the ending .db."""
        return self.locate(self.content.get("storage", f"{self.path.stem}.db"))

    @property
    def per_run(self) -> bool:
        """Whether the simulator makes one run at a time."""
        return bool(self.content.get("simulator", {}).get("per_run"))

    @property
    def emulates(self) -> bool:
        """Whether the study is for an emulator, and not for the best input."""
        return "emulate" in self.content or "boundary" in self.content

    @property
    def calibrates(self) -> bool:
        """Whether the study is for the inputs that explain some observations."""
        return "observed" in self.content or "priors" in self.content

    def locate(self, name: str) -> Path:
        """A path written in the file."""
        return self.folder / Path(name).expanduser()

    def tables(self, name: str) -> list[dict[str, Any]]:
        """Every [name] or [[name]]."""
        return _as_list(self.content.get(name))


def is_config(path: Path) -> bool:
    """Whether a path names a config file, rather than storage or a model."""
    return path.suffix.lower() == ".toml"


def storage_of(path: Path) -> Path:
    """The storage that a command's STUDY argument stands for."""
    return Config.read(path).storage if is_config(path) else path


@contextmanager
def explained(place: object) -> Iterator[None]:
    """Say where in the config file an error comes from."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error


def checked(table: Any, kinds: Kinds, place: str) -> dict[str, Any]:
    """Return a table if each key is among `kinds`, with one of its types (any, if it has none)."""
    if not isinstance(table, dict):
        raise InputError(f"{place} holds {table!r:.60}; expected keys with values.")
    within = f" in {place}" if place else ""
    for key, value in table.items():
        if key not in kinds:
            hint = misplaced(key, place) or suggestion(key, kinds)
            raise InputError(f"Unknown key {key!r}{within}.{hint} Known keys: {', '.join(kinds)}.")
        allowed = kinds[key]
        if int in allowed and float not in allowed and isinstance(value, float):
            value = table[key] = int(value) if value.is_integer() else value  # 1e4
        if allowed and type(value) not in allowed:
            words = [_WORDS[kind] for kind in allowed if kind is not int or float not in allowed]
            raise InputError(f"{key}{within} is {value!r:.60}; expected {' or '.join(words)}.")
    return table


def misplaced(key: str, place: str) -> str:
    """Where a key belongs, if it is right but under the wrong heading."""
    if place and key in _SETTINGS:
        return " It belongs above the first [table]."
    if key == "max_lost" and place != "[options]":
        return " It belongs in [options]."
    homes = [name for name, kinds in _KEYS.items() if key in kinds and f"[{name}]" != place]
    return f" It belongs in [{homes[0]}]." if homes else ""


def one_of(table: Mapping[str, Any], keys: tuple[str, ...], place: str) -> str:
    """The one key, among alternatives, that a table has."""
    found = [key for key in keys if key in table]
    if len(found) != 1:
        has = f"has {' and '.join(found)}; it " if found else ""
        raise InputError(f"{place} {has}needs exactly one of: {', '.join(keys)}.")
    return found[0]


def require(table: Mapping[str, Any], place: str, *keys: str) -> None:
    """Refuse a table that lacks one of the keys."""
    for key in keys:
        if key not in table:
            raise InputError(f"{place} lacks the key {key!r}. Add it.")


def _as_list(value: Any) -> list[Any]:
    return [] if value is None else value if isinstance(value, list) else [value]


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        at = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(at[1]) - 1] if at else ""
        shown = f" That line reads {line[:100]!r}." if line else ""
        if "\\" in line:
            shown += " Write a path with forward slashes, or in single quotes."
        elif re.search("[\u00a0“”‘’]", line):
            shown += " Type its no-break spaces or curly quotes again as plain ones."
        raise InputError(f"This is not valid TOML: {error}.{shown}") from error
