"""The commands and their options. Imports nothing slow."""

import argparse
import math
import os
import re
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

from qfgp import __version__
from qfgp._base.errors import suggestion
from qfgp._tables.options import ROWS, parts

_EXIT_CODES = (
    "Exit codes: 0 done, 1 unexpected fault, 2 bad input, 3 a file is damaged, in use or cannot "
    "be written, 4 the simulator keeps failing, 5 the fit failed, 6 no trial is left to ask for."
)
_STUDY = "the config file (.toml), or the study's storage"
_SUBJECT = "a config file, a study's storage, or a model saved by qfgp fit"
_PLAN = "NAME=VALUE,..."
_OUT = "write to this file, not to standard output; as xlsx or Parquet if its name ends so"
_NewCommand = Callable[..., argparse.ArgumentParser]


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Read the command line, or exit with code 2 and say what is wrong with it."""
    parser = argparse.ArgumentParser(
        prog="qfgp",
        description="Emulate the output distribution of a slow, random simulator, and find the "
        "input with the best quantile. Start with: qfgp demo",
        epilog=_EXIT_CODES,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"qfgp {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, summary: str, device: bool = True) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        sub._negative_number_matcher = re.compile(r"-(\.?\d|inf$)")  # -1e6 is not an option
        sub.add_argument("--json", action="store_true", help="print the result as JSON")
        sub.add_argument("--debug", action="store_true", help="show tracebacks and all warnings")
        if device:
            sub.add_argument("--device", help="cpu (the default), cuda or cuda:N")
        return sub

    _demo(command)
    _emulating(command)
    _driving(command)
    _showing(command)
    words = list(sys.argv[1:] if argv is None else argv)
    if not words:
        parser.print_help(sys.stderr)
        parser.exit(2)
    if words[0] not in commands.choices:
        if not words[0].startswith("-"):
            parser.error(f"no command {words[0]!r}.{suggestion(words[0], commands.choices)}")
        return parser.parse_args(words)
    sub = commands.choices[words[0]]
    known = list(sub._option_string_actions)
    for word in words[: words.index("--") if "--" in words else None]:
        if word.startswith("--") and (option := word.partition("=")[0]) not in known:
            sub.error(f"no option {option}.{suggestion(option, known)}")
    return sub.parse_intermixed_args(words[1:], argparse.Namespace(command=words[0]))


def _demo(command: _NewCommand) -> None:
    sub = command("demo", "find the best of 100,000 maintenance plans, and write a report")
    for name, default, least, what in [
        ("initial", 200, 1, "simulator calls of the initial design"),
        ("iterations", 50, 0, "calls chosen by the search"),
        ("draws", 10_000, 1, "draws per call"),
        ("seed", 0, 0, "the seed"),
    ]:
        text = f"{what} ({default})"
        sub.add_argument(f"--{name}", type=_count(least), default=default, metavar="N", help=text)
    _method(sub)
    sub.add_argument("--out", type=Path, default="qfgp-demo.html", help="the report (%(default)s)")
    _progress(sub)


def _emulating(command: _NewCommand) -> None:
    sub = command("fit", "fit an emulator to a table of runs, validate it and save it")
    text = "CSV, TSV, xlsx or Parquet: one file, several or a wildcard; - for standard input"
    sub.add_argument("table", type=Path, nargs="+", help=text)
    _output(sub, required=True)
    text = "the input columns, which may have wildcards such as 'p_*' (all the others)"
    sub.add_argument("--inputs", type=_names, metavar="A,B", help=text)
    sub.add_argument(
        "--categories",
        type=_names,
        default=[],
        metavar="A,B",
        help="input columns whose values have no order, even if they are numbers",
    )
    sub.add_argument(
        "--skip-missing", action="store_true", help="leave out runs whose output is NA or empty"
    )
    sub.add_argument("--model", type=Path, default="model.qfgp", help="where to save (%(default)s)")
    _method(sub)
    sub.add_argument("--n-basis", type=_count(1), metavar="K", help="the number of basis functions")
    sub.add_argument("--kernel", choices=["matern52", "matern32", "rbf"])
    sub.add_argument(
        "--bounds",
        nargs=2,
        type=_bound,
        metavar=("LOW", "HIGH"),
        help="limits that no output can pass, such as: 0 inf",
    )
    sub.add_argument(
        "--shared-seed", action="store_true", help="every input was run on the same random numbers"
    )
    _progress(sub)
    _table_form(sub)

    sub = command("predict", "print predicted quantiles at a table of inputs, as CSV")
    sub.add_argument("model", type=Path, help=_SUBJECT)
    sub.add_argument("table", type=Path, nargs="+", help="one row per point; - for standard input")
    sub.add_argument(
        "--levels",
        type=_list(_level),
        default="0.05,0.5,0.95",
        metavar="P,P",
        help="the quantiles' levels (%(default)s)",
    )
    sub.add_argument(
        "--confidence",
        type=_level,
        metavar="C",
        help="add an interval that holds each true quantile, mean or CVaR with this probability, "
        "such as 0.95",
    )
    sub.add_argument(
        "--below",
        type=_list(_number),
        default=[],
        metavar="Y,Y",
        help="add the probability that the output is at most each of these; this differs from "
        "Probability(below=) and probability_below, which mean less than",
    )
    sub.add_argument(
        "--above",
        type=_list(_number),
        default=[],
        metavar="Y,Y",
        help="add the probability that the output is more than each of these",
    )
    sub.add_argument("--mean", action="store_true", help="add the mean")
    text = "add the mean beyond each of these quantiles: above one past 0.5, and else below it"
    sub.add_argument("--cvar", type=_list(_level), default=[], metavar="P,P", help=text)
    sub.add_argument(
        "--predictive",
        action="store_true",
        help="describe where a new run falls: include the emulator's own doubt in the quantiles "
        "and the probabilities",
    )
    text = "which of the model's outputs, or a derived one such as 'max(beds)'; by default all"
    sub.add_argument("--output", type=_text, action="append", metavar="NAME", help=text)
    sub.add_argument("--out", type=Path, help=_OUT)
    _table_form(sub, runs=False)


def _workers(sub: argparse.ArgumentParser) -> None:
    text = "local processes; with a cluster, the calls to keep in flight"
    sub.add_argument("--workers", type=_count(1), metavar="N", help=text)
    sub.add_argument("--scheduler", metavar="ADDRESS", help="a running Dask scheduler")
    _progress(sub)


def _driving(command: _NewCommand) -> None:
    sub = command("run", "start the study that a TOML file declares, or resume it")
    sub.add_argument("study", type=Path, help="the config file (.toml)")
    sub.add_argument("--iterations", type=_count(0), metavar="N", help="in place of n_iterations")
    _workers(sub)

    sub = command("confirm", "spend more runs on a study's finalists, to confirm its answer")
    sub.add_argument("study", type=Path, help="the config file (.toml), or with --ask the storage")
    text = "the number of runs; by default as many as the result advises"
    sub.add_argument("--draws", type=_count(1), metavar="N", help=text)
    text = "run this plan in place of the finalists, and print the result there; may be repeated"
    sub.add_argument("--at", type=_text, action="append", default=[], metavar=_PLAN, help=text)
    text = "run nothing; the next trials of qfgp ask are these calls"
    sub.add_argument("--ask", action="store_true", help=text)
    _workers(sub)

    sub = command("ask", "print the next inputs to simulate by hand, as CSV")
    sub.add_argument("study", type=Path, help=_STUDY)
    which = sub.add_mutually_exclusive_group()
    which.add_argument("--count", type=_count(1), default=1, metavar="N", help="new trials (1)")
    which.add_argument("--pending", action="store_true", help="list those still out; issue none")

    sub = command("tell", "record the draws of trials that were asked for", device=False)
    sub.add_argument("study", type=Path, help=_STUDY)
    sub.add_argument("table", type=Path, nargs="*", help="the draws; - for standard input")
    sub.add_argument(
        "--trial", type=_count(0), metavar="ID", help="the trial, unless a column 'trial' names it"
    )
    _output(sub, required=False)
    sub.add_argument("--failed", type=_text, metavar="REASON", help="give the trial up")
    _table_form(sub)


def _showing(command: _NewCommand) -> None:
    sub = command("status", "show a study's progress and result so far, even while it runs")
    sub.add_argument("study", type=Path, help=_STUDY)
    sub.add_argument("--counts", action="store_true", help="only count the trials: fit no model")
    sub.add_argument("--at", type=_text, metavar=_PLAN, help="show this plan, not the best one")
    text = "add the difference from this plan"
    sub.add_argument("--compare", type=_text, metavar=_PLAN, help=text)
    text = "add which of the environment's inputs drive the risk"
    sub.add_argument("--sensitivity", action="store_true", help=text)

    sub = command("export", "print a study's trials as CSV")
    sub.add_argument("study", type=Path, help=_STUDY)
    which = sub.add_mutually_exclusive_group()
    which.add_argument("--draws", action="store_true", help="one row per draw, as qfgp fit reads")
    which.add_argument("--ranking", action="store_true", help="one row per input, the best first")
    text = "N samples of a calibration's posterior"
    which.add_argument("--posterior", type=_count(1), metavar="N", help=text)
    text = "N new runs under that posterior, which continue a series that was observed in part"
    which.add_argument("--forecast", type=_count(1), metavar="N", help=text)
    which.add_argument("--model", type=Path, help="save the study's emulator in this file instead")
    sub.add_argument("--out", type=Path, help=_OUT)

    sub = command("report", "write one HTML page on a study or an emulator")
    sub.add_argument("file", type=Path, help=_SUBJECT)
    sub.add_argument("--out", type=Path, help="the page (FILE with the ending .html)")
    sub.add_argument("--at", type=_text, metavar=_PLAN, help="report on this plan of a study's")

    sub = command("explore", 'ask "what if?" of a study or an emulator, in a browser')
    sub.add_argument("file", type=Path, help=_SUBJECT)
    sub.add_argument("--port", type=_count(0), default=0, help="on 127.0.0.1 (any free one)")


def _method(sub: argparse.ArgumentParser) -> None:
    text = "auto (the default), or the method as published"
    sub.add_argument("--method", choices=["auto", "paper"], default="auto", help=text)


def _progress(sub: argparse.ArgumentParser) -> None:
    text = "show a bar on standard error (by default, in a terminal)"
    sub.add_argument("--progress", action=argparse.BooleanOptionalAction, help=text)


def _output(sub: argparse.ArgumentParser, required: bool) -> None:
    sub.add_argument(
        "--output",
        type=_text,
        action="append",
        required=required,
        metavar="NAME",
        help="the column of draws; for draws in columns, y for y1, y2..., or 'y*', or FIRST:LAST. "
        "For several outputs, repeat it or write A,B. With --rows series, those columns are steps",
    )


def _table_form(sub: argparse.ArgumentParser, runs: bool = True) -> None:
    group = sub.add_argument_group("steps that reshape the table, each of which may be repeated")
    for name, shown, text in [
        ("keep", "CONDITION", "keep the rows that meet it, such as 'type == scalar and step > 9'"),
        ("split", "COLUMN", "make a column of each name in cells such as 'a=1, b=2'"),
        ("pivot", "NAME,VALUE", "turn the rows of these two columns into a column for each name"),
        ("join", "FILE", "add a table of parameters, matched by the columns that both have"),
    ]:
        group.add_argument(f"--{name}", type=_text, action="append", metavar=shown, help=text)
    if runs:
        group = sub.add_argument_group("where a run has several rows")
        text = "take its last step, or each output's mean, sum or extreme; every row as a draw; or "
        text += "keep them as a series (the default if there is a step) or as a list"
        group.add_argument("--rows", choices=ROWS, help=text)
        text = "the columns that number the runs (those named like run or replication)"
        group.add_argument("--run", type=_text, action="append", metavar="A,B", help=text)
        text = "the column that orders a run's rows (one named like step or time)"
        group.add_argument("--step", type=_text, metavar="COLUMN", help=text)
    group = sub.add_argument_group("when the table does not make it clear")
    group.add_argument("--decimal", choices=["point", "comma"], help="the decimal mark")
    group.add_argument("--encoding", help="the code page, such as cp1251")
    group.add_argument("--sheet", type=_text, help="the name of the worksheet")


def _text(word: str) -> str:
    """Under an ASCII locale, Python leaves the UTF-8 bytes of an argument undecoded."""
    return (
        os.fsencode(word).decode(errors="replace") if re.search("[\udc80-\udcff]", word) else word
    )


def _names(word: str) -> list[str]:
    if not (names := parts(_text(word))):
        raise argparse.ArgumentTypeError("expected column names with commas between them")
    return names


def _float(word: str) -> float:
    try:
        return float(word)
    except ValueError:
        return math.nan


def _number(word: str) -> float:
    if not math.isfinite(number := _float(word)):
        raise argparse.ArgumentTypeError(f"{word!r} is not a number")
    return number


def _bound(word: str) -> float | None:
    return None if math.isinf(_float(word)) else _number(word)


def _level(word: str) -> float:
    if not 0 < (level := _float(word)) < 1:
        raise argparse.ArgumentTypeError(f"{word!r} is not strictly between 0 and 1 (5% is 0.05)")
    return level


def _list(read: Callable[[str], float]) -> Callable[[str], list[float]]:
    return lambda word: list(dict.fromkeys(read(part) for part in word.split(",")))


def _count(least: int) -> Callable[[str], int]:
    def count(word: str) -> int:
        number = _float(word)
        if not (number.is_integer() and number >= least):
            raise argparse.ArgumentTypeError(f"{word!r} is not a whole number of at least {least}")
        return int(word) if word.isdecimal() else int(number)

    return count
