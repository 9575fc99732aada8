"""Any program as a simulator."""

import copy
import errno
import json
import math
import numbers
import os
import shlex
import signal
import string
import subprocess
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from qfgp._base.errors import InputError, MachineError, SimulatorError, suggestion, warn
from qfgp._base.types import Point, Value
from qfgp._draws.calls import UNNAMED, Returned, as_given, settled, whose
from qfgp._draws.paths import Paths, present
from qfgp._execution.call import MACHINE_FAULTS
from qfgp._execution.printed import Layout, beginning, check_layout, read_draws
from qfgp._execution.processes import check_timeout, describe_exit, supervised, temporary_folder
from qfgp._spaces.inputs import Input

_LOST = " To keep a call that lost a few runs, set the option max_lost."
# Ended by SIGINT or SIGTERM, as Python reports it and as a wrapping shell script does.
_STOPPED = {-signal.SIGINT, -signal.SIGTERM, 128 + signal.SIGINT, 128 + signal.SIGTERM}


class ProgramStopped(SimulatorError):
    """Someone else ended the program, which says nothing against its input."""

    interrupted = True


class _Any:
    """Stands for an input of any kind, to check the formats before its kind is known."""

    def __format__(self, spec: str) -> str:
        with suppress(ValueError):
            return format("", spec)
        return format(1, spec)


class Command:
    """A simulator that runs a program once per call, without a shell, in a folder of its own.

    Args:
        arguments: The program and its arguments. `{name}` stands for that input, `{n}` for the
            number of draws, `{seed}` for the seed and `{output}` for the output file. A format
            may follow, as in `{rate:.3f}`. Write `{{` and `}}` for braces. An argument that names
            a file in the current folder is made absolute, since the program runs elsewhere.
            A category is written as itself, and a bool as 0 or 1.
        names: The inputs' names, in the order of `x`.
        integer: Which inputs are integers, by name or as one flag per input. By default every
            whole number is written as an integer.
        output: The file the program writes its draws to, in its own folder: text, or `.npy`.
            By default they are read from its standard output. In text, white space, commas or
            semicolons separate the numbers. Named outputs are JSON, or a table with a header.
            A series is a JSON list for each run, or a table with a row for each run and step.
        timeout: The seconds after which the program and its children are ended.
        folder: Where to keep each call's folder, with the program's output and errors.
            By default that folder is temporary.
        table: How to read a table that has more than one row for each run, or more than its
            outputs. The keys are the options of `qfgp fit`, as in
            `{"keep": "site == north", "rows": "mean", "output": "wait"}`.

    Examples:
        >>> import sys, qfgp
        >>> program = [sys.executable, "-c", "print(*[2 * {a}] * {n})"]
        >>> qfgp.simulators.Command(program, ["a"])([4], 3, seed=0)
        array([8., 8., 8.])
    """

    _inputs: tuple[Input, ...] = ()  # a study's, for their categories
    _layout: Layout | None = None
    _lenient = False  # whether it is the study that judges lost draws

    def __init__(
        self,
        arguments: Sequence[str | os.PathLike[str] | float],
        names: Sequence[str],
        *,
        integer: Sequence[bool] | Sequence[str] | None = None,
        output: str | os.PathLike[str] | None = None,
        timeout: float | None = None,
        folder: str | os.PathLike[str] | None = None,
        table: Mapping[str, str | Sequence[str]] | None = None,
    ) -> None:
        self.names = _check_names(names)
        self.integer = _check_integer(integer, self.names)
        self.output = _check_output(output)
        self._layout = check_layout(table)
        if table is not None and (self.output or "").endswith(".npy"):
            raise InputError(f"table does not apply to the array {self.output}. Leave it out.")
        self.timeout = check_timeout(timeout)
        if folder is not None and not isinstance(folder, str | os.PathLike):
            raise InputError(f"folder is {folder!r}; expected a path, or None.")
        self.folder = None if folder is None else Path(folder).expanduser().absolute()
        self.arguments = tuple(self._anchor(text) for text in _check_arguments(arguments))
        self._arguments_for(dict.fromkeys(self.names, _Any()), 1, 0)
        used = {field for text in self.arguments for _, field, _, _ in _parse(text)}
        if unused := [name for name in self.names if name not in used]:
            warn(
                f"The program is never given {', '.join(unused)}. "
                f"Add {{{unused[0]}}} to its arguments."
            )

    def __repr__(self) -> str:
        return f"Command({list(self.arguments)!r}, {list(self.names)!r})"

    def __call__(self, x: Point, n: int, seed: int) -> Returned:
        """Run the program and return its `n` draws, or raise `SimulatorError`.

        `x` is an array, or a dict such as `trial.params`. Named outputs give a dict of draws.
        """
        values = self._values(x)
        arguments = self._arguments_for(values, int(n), int(seed))
        with self._own_folder(seed) as folder:
            try:
                self._run(arguments, folder)
                return self._read(folder, n)
            except SimulatorError as error:
                lines = [str(error), f"Command: {shlex.join(arguments)}"]
                if self.folder:
                    lines.append(f"Its folder: {folder}")
                if said := _tail(folder / "stderr.txt"):
                    lines.append(f"Its standard error ends with:\n{said}")
                raise type(error)("\n".join(lines)) from None

    def _for(self, inputs: Sequence[Input], lenient: bool) -> "Command":
        """A copy that a study with these inputs calls."""
        own = copy.copy(self)
        own._inputs, own._lenient = tuple(inputs), lenient
        return own

    def _once(self, params: Mapping[str, Value], seed: int) -> Any:
        """One run's outputs."""
        return self._for((), lenient=True)(params, 1, seed)

    def _read(self, folder: Path, n: int) -> Any:
        place = self.output or "its standard output"
        draws = read_draws(file := folder / (self.output or "stdout.txt"), place, n, self._layout)
        for name, own in draws.items():
            if len(own) > n or not len(own) or (len(own) < n and not self._lenient):
                unit = "runs" if isinstance(own, Paths) else "numbers"
                raise SimulatorError(
                    f"The program wrote {len(own)} {unit}{whose(name)} to {place}; expected {n}."
                    + _LOST * (0 < len(own) < n)
                    + beginning(file)
                )
        if not self._lenient and not present(draws.get(UNNAMED, np.zeros(0))).all():
            raise SimulatorError(f"The program wrote NaN or infinite draws to {place}.{_LOST}")
        # A study knows whether a list of one entry is a series.
        return (
            draws.get(UNNAMED, draws) if self._inputs or self._lenient else as_given(settled(draws))
        )

    def _anchor(self, text: str) -> str:
        if text != self.output and not os.path.isabs(text) and os.path.isfile(text):
            return os.path.abspath(text).replace("{", "{{").replace("}", "}}")
        return text

    def _values(self, x: Any) -> dict[str, object]:
        """Each input's value as it is to be written."""
        given: list[Any]
        if isinstance(x, Mapping):
            given = [x.get(name, math.nan) for name in self.names]
        else:
            given = np.atleast_1d(np.asarray(x, dtype=float)).tolist()
            for j, one in enumerate(self._inputs[: len(given)]):
                given[j] = one.value(given[j]) if one.labels else given[j]
        given = [str(v) if v is None or isinstance(v, tuple) else v for v in given]
        usable = (isinstance(v, str) or (np.ndim(v) == 0 and math.isfinite(v)) for v in given)
        if len(given) != len(self.names) or not all(usable):
            raise InputError(f"x is {given}; expected a number for each of {self.names}.")
        values: dict[str, object] = {}
        for i, (name, value) in enumerate(zip(self.names, given, strict=True)):
            if isinstance(value, str):
                values[name] = value
                continue
            whole = float(value).is_integer() if self.integer is None else self.integer[i]
            if whole and not float(value).is_integer():
                raise InputError(f"{name} is {value}; expected an integer, as integer= says.")
            values[name] = int(value) if whole else float(value)
        return values

    def _arguments_for(self, inputs: Mapping[str, object], n: int, seed: int) -> list[str]:
        values: dict[str, object] = {"n": n, "seed": seed}
        if self.output:
            values["output"] = self.output
        return [_fill(text, values | dict(inputs)) for text in self.arguments]

    @contextmanager
    def _own_folder(self, seed: int) -> Iterator[Path]:
        with ExitStack() as stack:
            try:
                if self.folder is None:
                    folder = stack.enter_context(temporary_folder())
                else:
                    self.folder.mkdir(parents=True, exist_ok=True)
                    folder = Path(tempfile.mkdtemp(prefix=f"seed-{seed}-", dir=self.folder))
            except OSError as error:
                place = self.folder or tempfile.tempdir or "the temporary folder"
                raise _unwritable(place, error) from error
            yield folder

    def _run(self, arguments: list[str], folder: Path) -> None:
        with ExitStack() as files:
            try:
                (folder / "command.json").write_text(json.dumps(arguments) + "\n")
                (folder / (self.output or "stdout.txt")).parent.mkdir(parents=True, exist_ok=True)
                out = files.enter_context(open(folder / "stdout.txt", "wb"))
                err = files.enter_context(open(folder / "stderr.txt", "wb"))
            except OSError as error:
                raise _unwritable(folder, error) from error
            try:
                with supervised(
                    arguments, cwd=folder, stdin=subprocess.DEVNULL, stdout=out, stderr=err
                ) as process:
                    status = process.wait(self.timeout)
            except subprocess.TimeoutExpired:
                status = None
            except OSError as error:
                # Only through the program's name or its arguments' length is the input to blame.
                chosen = any(field is not None for _, field, _, _ in _parse(self.arguments[0]))
                own = error.errno == errno.E2BIG or (chosen and error.errno == errno.ENOENT)
                raise (SimulatorError if own else MachineError)(
                    f"The program {arguments[0]!r} could not be started: {error.strerror}. "
                    "Check its path, and that it is executable."
                ) from None
        _check_room(folder)
        if status is None:
            raise SimulatorError(f"The program timed out after {self.timeout:g} s.")
        if status:
            kind = ProgramStopped if status in _STOPPED else SimulatorError
            raise kind(f"The program {describe_exit(status)}.")


def _unwritable(place: object, error: OSError) -> MachineError:
    return MachineError(
        f"The program's files cannot be written in {place}: {error.strerror}. "
        "Make room there, or give another folder."
    )


def _check_room(folder: Path) -> None:
    """Refuse a call that ended on a full disk, where a program may cut its draws short unawares."""
    probe = folder / ".qfgp-room"
    try:
        probe.write_bytes(b"?" * 8192)
    except OSError as error:
        if error.errno in MACHINE_FAULTS:
            raise _unwritable(folder, error) from error
    finally:
        with suppress(OSError):
            probe.unlink()


def _check_names(names: Any) -> tuple[str, ...]:
    found = () if isinstance(names, str) or not np.iterable(names) else tuple(names)
    if not found or not all(isinstance(s, str) for s in found) or len(set(found)) < len(found):
        raise InputError(f"names is {names!r}; expected a list of the inputs' distinct names.")
    for name in ("n", "seed"):
        if name in found:
            raise InputError(f"An input is named {name!r}, but {{{name}}} is taken. Rename it.")
    return found


def _check_integer(integer: Any, names: tuple[str, ...]) -> tuple[bool, ...] | None:
    if integer is None:
        return None
    if np.iterable(integer) and not isinstance(integer, str):
        given = list(integer)
        if len(given) == len(names) and all(isinstance(flag, bool | np.bool_) for flag in given):
            return tuple(map(bool, given))
        if all(name in names for name in given):
            return tuple(name in given for name in names)
    raise InputError(f"integer is {integer!r}; expected some of {names}, or one flag for each.")


def _check_output(output: Any) -> str | None:
    if output is None:
        return None
    path = Path(output) if isinstance(output, str | os.PathLike) else Path()
    if path.is_absolute() or not path.parts or ".." in path.parts:
        raise InputError(
            f"output is {output!r}; expected a file name such as 'draws.txt'. "
            "Each call writes it in its own folder, so that calls cannot mix their draws."
        )
    return os.fspath(output)


def _check_arguments(arguments: Any) -> list[str]:
    if (
        not isinstance(arguments, list | tuple)
        or not arguments
        or not all(isinstance(item, str | os.PathLike | numbers.Real) for item in arguments)
    ):
        raise InputError(
            f"arguments is {arguments!r}; expected a list with one item per argument, such as "
            "['./model', '--rate', '{rate}', '{n}', '{seed}']. No shell splits or reads it."
        )
    return [str(item) for item in arguments]


def _parse(text: str) -> list[tuple[str, str | None, str | None, str | None]]:
    try:
        return list(string.Formatter().parse(text))
    except ValueError as error:
        raise InputError(
            f"The argument {text!r} has an unmatched brace. Write {{{{ and }}}} for braces."
        ) from error


def _fill(text: str, values: dict[str, object]) -> str:
    filled = ""
    for literal, field, spec, _ in _parse(text):
        filled += literal
        if field is None:
            continue
        if field not in values:
            raise InputError(
                f"The argument {text!r} holds {{{field}}}; expected one of {', '.join(values)}."
                f"{suggestion(field, values)} Write {{{{ and }}}} for braces."
            )
        try:
            filled += format(values[field], spec or "")
        except ValueError as error:
            raise InputError(f"The argument {text!r} has a bad format: {error}.") from error
    return filled


def _tail(path: Path, size: int = 1000) -> str:
    with suppress(OSError), open(path, "rb") as file:
        file.seek(max(0, path.stat().st_size - size))
        return file.read().decode(errors="replace").strip()
    return ""
